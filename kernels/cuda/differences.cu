// Spatial differencing (template 5.3), undone by a prefix sum.
//
// What is packed is Y - minimum, where Y is the first or second difference of the integers X, taken
// over the values that are not missing. The first one or two Y are placeholders, and the X that they
// stand for are given outright. So X is the running sum of Y (order 1), or the running sum of that
// (order 2). A Run holds both for a stretch of values, and two Runs join into one:
//
//     count = countL + countR     sum = sumL + sumR     sum_of_sums = ssL + ssR + countR * sumL
//
// The integers wrap at 64 bits, as in the NumPy reference, so joining is exactly associative.
//
// A tile cannot know whether it holds a placeholder, since any number of values before it may be
// missing. So placeholders are summed like any other Y, and the scan starts from an origin: the Run
// that cancels them and leaves the first values in their place.

constexpr u32 MAX_ORDER = 2;
constexpr u32 PER_THREAD = TILE / THREADS;

// The fast path keeps only the low 32 bits of each number.
template <typename Integer>
struct RunOf {
  Integer count, sum, sum_of_sums;
};
using Run = RunOf<u64>;

// Any thread.
template <typename Integer>
DEVICE RunOf<Integer> operator+(RunOf<Integer> left, RunOf<Integer> right) {
  return {left.count + right.count, left.sum + right.sum,
          left.sum_of_sums + right.sum_of_sums + right.count * left.sum};
}

// All lanes of a warp.
template <typename Integer>
DEVICE RunOf<Integer> from_lane_below(RunOf<Integer> run, u32 distance) {
  return {from_lane_below(run.count, distance), from_lane_below(run.sum, distance),
          from_lane_below(run.sum_of_sums, distance)};
}

// Any thread. The origin, given the first two Y.
//
// The sums begin X1, X2 if the first two Y are X1 and X2 - 2 * X1. Adding e1 and e2 to those two adds
// k * e1 + (k - 1) * e2 to the k-th sum of sums, and so does starting from the Run (0, e1 + e2, -e2).
template <typename Integer>
DEVICE RunOf<Integer> origin_of(const Field& field, Integer first_y, Integer second_y) {
  const Integer e1 = Integer(field.first[0]) - first_y;
  const Integer e2 = field.order == 2 ? Integer(field.first[1] - 2 * field.first[0]) - second_y : 0;
  return {0, e1 + e2, 0 - e2};
}

// Any thread. The Run of one unpacked value.
DEVICE Run run_of(const Field& field, u64 unpacked) {
  const u64 difference = unpacked + field.minimum;
  return unpacked == MISSING ? Run{} : Run{1, difference, difference};
}

// Any thread. Calls `visit` with each of the consecutive cells that are this thread's to sum, in order.
template <typename Visit>
DEVICE void for_own_cells(Span span, Unpacked& tile, Visit visit) {
#pragma unroll
  for (u32 step = 0; step < PER_THREAD; ++step) {
    const u32 i = threadIdx.x * PER_THREAD + step;
    if (i < span.count) visit(cell(tile, i));
  }
}

// All threads of a block. The Run of the tile's values before this thread's, and of them all.
DEVICE Prefix<Run> scan_cells(const Field& field, Span span, Unpacked& tile, Run (&totals)[WARPS]) {
  Run own = {};
  for_own_cells(span, tile, [&](u64 unpacked) { own = own + run_of(field, unpacked); });
  return block_scan(own, totals);
}

// A block for each tile; blockIdx.y is the field. Writes the tile's Run, and to `heads` its first two Y.
KERNEL sum_tiles(const Field* __restrict__ fields, const u32* __restrict__ status,
                 const u32* __restrict__ routes, const u32* __restrict__ data, const u32* __restrict__ ranks,
                 const Extent* __restrict__ checkpoints, u32 points, Run* __restrict__ runs,
                 u64* __restrict__ heads) {
  __shared__ Unpacked tile;
  __shared__ Run totals[WARPS];
  if (routes[blockIdx.y] != GENERAL) return;
  const Field& field = fields[blockIdx.y];
  if (status[blockIdx.y] != SOUND || field.order == 0) return;

  const Span span = span_of(field, ranks, blockIdx.x, points);
  unpack(field, data, checkpoints, span, tile);
  const Prefix<Run> prefix = scan_cells(field, span, tile, totals);
  const u64 index = u64(blockIdx.y) * gridDim.x + blockIdx.x;
  if (threadIdx.x == 0) runs[index] = prefix.total;

  u64 rank = prefix.before.count;
  if (rank >= MAX_ORDER) return;
  for_own_cells(span, tile, [&](u64 unpacked) {
    if (unpacked != MISSING && rank < MAX_ORDER) heads[index * MAX_ORDER + rank++] = unpacked + field.minimum;
  });
}

// A block for each field. Replaces each tile's Run by that of the tiles before it, and finds the origin.
KERNEL scan_tiles(const Field* __restrict__ fields, const u32* __restrict__ status,
                  const u32* __restrict__ routes, const u64* __restrict__ heads, u32 tiles, Run* runs,
                  Run* __restrict__ origins) {
  __shared__ Run totals[WARPS];
  if (routes[blockIdx.x] != GENERAL) return;
  const Field& field = fields[blockIdx.x];
  if (status[blockIdx.x] != SOUND || field.order == 0) return;

  runs += u64(blockIdx.x) * tiles;
  heads += u64(blockIdx.x) * tiles * MAX_ORDER;
  const u64 present = scan_in_place(runs, tiles, totals).count;
  if (threadIdx.x != 0) return;

  const auto placeholder = [&](u32 rank) -> u64 {
    if (rank >= present) return 0;
    const u32 tile = last_at_most(rank, tiles, [&](u32 other) { return runs[other].count; });
    return heads[tile * MAX_ORDER + rank - runs[tile].count];
  };
  origins[blockIdx.x] = origin_of(field, placeholder(0), placeholder(1));
}
