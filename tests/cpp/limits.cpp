// The limits of control groups, on trees of files like those of Linux.

#include <filesystem>
#include <fstream>
#include <random>

#include "check.hpp"
#include "thalweg/core/memory.hpp"

using namespace thalweg;

using Files = std::initializer_list<std::pair<const char*, const char*>>;

/// The processors and the free bytes, for a process of 50.
static std::pair<double, double> limits_in(Files files) {
  namespace fs = std::filesystem;
  const fs::path root = fs::temp_directory_path() / std::to_string(std::random_device()());
  for (const auto& [name, text] : files) {
    fs::create_directories((root / name).parent_path());
    std::ofstream(root / name) << text;
  }
  const detail::ControlGroups groups((root / "own").string(), root.string());
  const std::pair limits{groups.processors(), groups.free_memory(50)};
  fs::remove_all(root);
  return limits;
}

TEST(the_system_tells_its_free_memory) {
  CHECK(detail::available_memory() > 1e6);
  CHECK(!detail::fits_in_memory(1e16));
}

TEST(no_control_group_is_no_limit) {
  CHECK(limits_in({{"own", "0::/\n"}, {"cpu.max", "max 100000"}, {"memory.max", "max"}}) ==
        std::pair(infinity, infinity));
}

#ifdef __linux__
TEST(the_groups_above_count_in_version_2) {
  CHECK(limits_in({{"own", "0::/slurm/job/step\n"},
                   {"memory.max", "4000"},
                   {"slurm/job/memory.max", "1000"},
                   {"slurm/job/memory.current", "700"},
                   {"slurm/job/memory.stat", "anon 400\ninactive_file 200\nactive_file 100\n"},
                   {"slurm/job/step/memory.max", "max"},
                   {"slurm/job/step/cpu.max", "150000 100000"}}) == std::pair(1.5, 600.0));
}

TEST(a_container_sees_the_end_of_its_path_in_version_1) {
  CHECK(limits_in({{"own", "5:cpuset:/\n4:cpu,cpuacct:/box/7/job\n3:memory:/box/7/job\n"},
                   {"cpu/cpu.cfs_quota_us", "-1"},
                   {"cpu/job/cpu.cfs_quota_us", "100000"},
                   {"cpu/job/cpu.cfs_period_us", "100000"},
                   {"memory/memory.limit_in_bytes", "9223372036854771712"},
                   {"memory/job/memory.limit_in_bytes", "1000"}}) == std::pair(1.0, 950.0));
}
#endif
