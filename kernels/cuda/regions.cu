// Takes the points of a region or of some sites from whole fields, in any order.

// A thread for each of the `size` points that are taken; blockIdx.y is the row.
KERNEL take_points(const u32* __restrict__ rows, u32 points, const u32* __restrict__ taken, u32 size,
                   u32* __restrict__ out) {
  const u32 i = blockIdx.x * THREADS + threadIdx.x;
  if (i < size) out[u64(blockIdx.y) * size + i] = rows[u64(blockIdx.y) * points + taken[i]];
}
