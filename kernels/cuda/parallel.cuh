// What every kernel stands on: integer types, searches and prefix sums.
//
// The host joins the files of this folder into one source, in the order given in __init__.py. Nothing
// is included, because NVRTC has no standard headers. A block has THREADS threads unless its kernel
// says otherwise. No block ever waits for another, so the order in which blocks run does not matter.

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

constexpr u32 LANES = 32;
constexpr u32 WARPS = 8;
constexpr u32 THREADS = WARPS * LANES;
constexpr u32 ALL_LANES = 0xffffffffu;

#define DEVICE static __device__ __forceinline__
// Four blocks a multiprocessor allow 64 registers a thread. Left to itself, ptxas aims lower and spills.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 4)
// For kernels whose warps each need much shared memory. That limits their blocks before 80 registers do.
#define KERNEL_OF_4_WARPS extern "C" __global__ void __launch_bounds__(4 * LANES, 6)

// Any thread.
DEVICE u32 lane() { return threadIdx.x % LANES; }
DEVICE u32 warp() { return threadIdx.x / LANES; }
DEVICE u32 ceil_div(u32 count, u32 size) { return count / size + (count % size != 0); }

// Any thread. The last i below `count` with key(i) <= target. Keys never fall, and key(0) qualifies.
template <typename Key>
DEVICE u32 last_at_most(u64 target, u32 count, Key key) {
  u32 found = 0;
  while (count > 1) {
    const u32 half = count / 2;
    if (key(found + half) <= target) found += half;
    count -= half;
  }
  return found;
}

// A type can be scanned if it has an associative `+` whose identity is T{}, and a `from_lane_below`.
// `+` need not commute: the earlier operand is always on the left.

// All lanes of a warp.
DEVICE u32 from_lane_below(u32 value, u32 distance) { return __shfl_up_sync(ALL_LANES, value, distance); }
DEVICE u64 from_lane_below(u64 value, u32 distance) { return __shfl_up_sync(ALL_LANES, value, distance); }

// All lanes of a warp. The sum over this lane and those below it.
template <typename T>
DEVICE T warp_sum_through(T sum) {
#pragma unroll
  for (u32 distance = 1; distance < LANES; distance *= 2) {
    const T below = from_lane_below(sum, distance);
    if (lane() >= distance) sum = below + sum;
  }
  return sum;
}

// All lanes of a warp. The sum over all of them, which is one instruction from sm_80 on.
DEVICE u32 warp_sum(u32 own) {
#if __CUDA_ARCH__ >= 800
  return __reduce_add_sync(ALL_LANES, own);
#else
  return __shfl_sync(ALL_LANES, warp_sum_through(own), LANES - 1);
#endif
}

template <typename T>
struct Prefix {
  T before;  // the sum over the threads below this one
  T total;   // the sum over the block
};

// All threads of a block. `totals` is shared memory, and may be written again only after a barrier.
template <typename T>
DEVICE Prefix<T> block_scan(T own, T (&totals)[WARPS]) {
  const T through = warp_sum_through(own);
  const T below = from_lane_below(through, 1);
  if (lane() == LANES - 1) totals[warp()] = through;
  __syncthreads();  // every warp's total is written before any is read

  Prefix<T> prefix = {};
#pragma unroll
  for (u32 other = 0; other < WARPS; ++other) {
    if (other == warp()) prefix.before = prefix.total;
    prefix.total = prefix.total + totals[other];
  }
  if (lane() > 0) prefix.before = prefix.before + below;
  return prefix;
}

// All threads of a block. Replaces each item by the sum of those before it, and returns the sum of all.
template <typename T>
DEVICE T scan_in_place(T* items, u32 count, T (&totals)[WARPS]) {
  T carried = {};
  for (u32 first = 0; first < count; first += THREADS) {
    const u32 i = first + threadIdx.x;
    const Prefix<T> prefix = block_scan(i < count ? items[i] : T{}, totals);
    if (i < count) items[i] = carried + prefix.before;
    carried = carried + prefix.total;
    __syncthreads();  // `totals` is read before the next round writes it; the caller may read any item
  }
  return carried;
}
