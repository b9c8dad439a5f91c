#pragma once

// A test framework small enough to need no download.

#include <stdexcept>
#include <string>
#include <vector>

namespace check {

struct Test {
  const char* name;
  void (*run)();
};

inline std::vector<Test>& tests() {
  static std::vector<Test> all;
  return all;
}

inline bool add(Test test) noexcept {
  tests().push_back(test);
  return true;
}

inline void that(bool holds, const char* claim, int line) {
  if (!holds) throw std::runtime_error("line " + std::to_string(line) + ": " + claim);
}

/// Whether the call throws std::invalid_argument with these words in its message.
template <class Call>
bool refuses(const Call& call, const char* words) {
  try {
    call();
  } catch (const std::invalid_argument& error) {
    return std::string(error.what()).find(words) != std::string::npos;
  }
  return false;
}

}  // namespace check

#define CHECK(...) check::that(static_cast<bool>(__VA_ARGS__), #__VA_ARGS__, __LINE__)
#define TEST(name)                                                             \
  static void name();                                                          \
  [[maybe_unused]] static const bool name##_added = check::add({#name, name}); \
  static void name()
