// Bitmaps (section 6): one bit a grid point, highest first, set where the point has a packed value.
//
// The value of a marked point is found by its rank, the number of marks before it. These kernels work
// out the rank at the start of each tile, once for all the fields that share the bitmap:
//
//     ranks[bitmap][tile], and ranks[bitmap][tiles] = all its marks
//
// Each bitmap is uploaded with room for whole tiles. The bits past the last point hold anything.

constexpr u32 MARKS_PER_LANE = 64;
static_assert(TILE == LANES * MARKS_PER_LANE, "one warp reads the marks of one tile");

// Any thread. Its lane's share of a tile's marks, with the first point in the highest bit.
DEVICE u64 read_marks(const u32* bitmaps, u32 bitmap, u32 tile, u32 points) {
  const u32 first = tile * TILE + lane() * MARKS_PER_LANE;
  if (first >= points) return 0;
  const u64 marks = big_endian(bitmaps + (u64(bitmap) * ceil_div(points, TILE) * TILE + first) / 32);
  return points - first < MARKS_PER_LANE ? marks & ~(~0ull >> (points - first)) : marks;
}

// Any thread. Where the ranks of a bitmap begin.
DEVICE u64 first_rank(u32 bitmap, u32 points) { return u64(bitmap) * (ceil_div(points, TILE) + 1); }

// A warp for each tile; blockIdx.y is the bitmap.
KERNEL count_marks(const u32* __restrict__ bitmaps, u32 points, u32* __restrict__ ranks) {
  const u32 tile = blockIdx.x * WARPS + warp();
  if (tile >= ceil_div(points, TILE)) return;
  const u32 count = warp_sum(__popcll(read_marks(bitmaps, blockIdx.y, tile, points)));
  if (lane() == 0) ranks[first_rank(blockIdx.y, points) + tile] = count;
}

// A block for each bitmap. Turns the counts into ranks.
KERNEL scan_marks(u32 points, u32* ranks) {
  __shared__ u32 totals[WARPS];
  const u32 tiles = ceil_div(points, TILE);
  ranks += first_rank(blockIdx.x, points);
  const u32 marks = scan_in_place(ranks, tiles, totals);
  if (threadIdx.x == 0) ranks[tiles] = marks;
}
