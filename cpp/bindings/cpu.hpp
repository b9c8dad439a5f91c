#pragma once

#if defined(__x86_64__) || defined(_M_X64)
#define THALWEG_X86_64 1
#if defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#endif
#endif

namespace thalweg {
namespace python {

/// 4 for AVX-512, 3 for AVX2 with FMA, else 0. The operating system must support them too.
inline int x86_64_level() {
#if !defined(THALWEG_X86_64)
  return 0;
#elif defined(_MSC_VER)
  const auto has = [](unsigned long long bits, unsigned long long all) {
    return (bits & all) == all;
  };
  int basic[4];
  int extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  if (!has(basic[2], 0x18001000)) return 0;                         // FMA, OSXSAVE, AVX
  if (!has(_xgetbv(0), 0x6) || !has(extended[1], 0x128)) return 0;  // BMI, AVX2, BMI2
  return has(_xgetbv(0), 0xE6) && has(extended[1], 0xD0030000) ? 4 : 3;
#else
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512cd");
  if (!avx2) return 0;
  return avx512 ? 4 : 3;
#endif
}

}  // namespace python
}  // namespace thalweg
