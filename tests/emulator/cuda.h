// As much of CUDA C++ as the kernels use, for g++. The kernel sources follow this file unchanged.

#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

namespace emulator {

struct Index {
  unsigned x, y, z;
};

// A place in the source. Threads that wait for each other must do so at the same one.
struct Site {
  const char* file;
  int line;
};

struct Kernel {
  const char* name;
  const char* parameters;  // a letter each: P for a pointer, I for a u32, ? for anything else
  void (*call)(const uint64_t* arguments);
};

void barrier(Site site);
void warp_barrier(Site site);
uint64_t shuffle(unsigned mask, uint64_t value, unsigned lane, Site site);
uint64_t shuffle_up(unsigned mask, uint64_t value, unsigned distance, Site site);
unsigned ballot(unsigned mask, bool vote, Site site);
void atomic_min(unsigned* address, unsigned value);
void atomic_max(unsigned* address, unsigned value);

template <typename To, typename From>
To same_bits(From from) {
  return __builtin_bit_cast(To, from);
}

template <typename T>
constexpr char letter = std::is_pointer_v<T> ? 'P' : std::is_same_v<T, unsigned> ? 'I' : '?';

template <auto function>
struct Entry;

template <typename... Parameters, void (*function)(Parameters...)>
struct Entry<function> {
  static constexpr char letters[] = {letter<Parameters>..., 0};

  template <size_t... index>
  static void spread(const uint64_t* arguments, std::index_sequence<index...>) {
    function((Parameters)arguments[index]...);
  }

  static void call(const uint64_t* arguments) { spread(arguments, std::index_sequence_for<Parameters...>()); }
};

}  // namespace emulator

// Exports a kernel to Python as kernel_NAME.
#define EXPORT_KERNEL(name)                                                                  \
  extern "C" __attribute__((visibility("default"))) const emulator::Kernel kernel_##name = { \
      #name, emulator::Entry<name>::letters, emulator::Entry<name>::call};

extern emulator::Index threadIdx, blockIdx, gridDim;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// One block runs at a time. A section of its own lets the runtime poison and watch shared memory.
#define __shared__ static __attribute__((section("shared_memory")))

#define __syncthreads() emulator::barrier({__FILE__, __LINE__})
#define __syncwarp() emulator::warp_barrier({__FILE__, __LINE__})
#define __ballot_sync(mask, vote) emulator::ballot(mask, vote, {__FILE__, __LINE__})
#define __shfl_sync(mask, value, lane) \
  std::decay_t<decltype(value)>(emulator::shuffle(mask, value, lane, {__FILE__, __LINE__}))
#define __shfl_up_sync(mask, value, distance) \
  decltype(value)(emulator::shuffle_up(mask, value, distance, {__FILE__, __LINE__}))

inline void atomicMin(unsigned* address, unsigned value) { emulator::atomic_min(address, value); }
inline void atomicMax(unsigned* address, unsigned value) { emulator::atomic_max(address, value); }
inline unsigned min(unsigned a, unsigned b) { return a < b ? a : b; }
inline unsigned max(unsigned a, unsigned b) { return a > b ? a : b; }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline double __fma_rn(double left, double right, double addend) { return __builtin_fma(left, right, addend); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline double __longlong_as_double(long long bits) { return emulator::same_bits<double>(bits); }
inline long long __double_as_longlong(double value) { return emulator::same_bits<long long>(value); }
inline float __uint_as_float(unsigned bits) { return emulator::same_bits<float>(bits); }
inline unsigned __float_as_uint(float value) { return emulator::same_bits<unsigned>(value); }
extern "C" double sqrt(double) noexcept;

// Byte n of the result is the byte of high:low that hexadecimal digit n of the selector names.
inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
  const uint64_t both = uint64_t(high) << 32 | low;
  const auto pick = [=](int n) { return unsigned(both >> 8 * (selector >> 4 * n & 7) & 0xff) << 8 * n; };
  return pick(0) | pick(1) | pick(2) | pick(3);
}

// The upper or the lower half of high:low after a shift. It wraps at 32, or with `c` is clamped to it.
inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
  return (uint64_t(high) << 32 | low) << shift % 32 >> 32;
}
inline unsigned __funnelshift_lc(unsigned low, unsigned high, unsigned shift) {
  return (uint64_t(high) << 32 | low) << min(shift, 32) >> 32;
}
inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
  return (uint64_t(high) << 32 | low) >> shift % 32;
}

inline unsigned __brev(unsigned bits) {
  unsigned reversed = 0;
  for (int bit = 0; bit < 32; ++bit) reversed |= (bits >> bit & 1) << (31 - bit);
  return reversed;
}
