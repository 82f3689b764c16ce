// The fast path, second part: puts the values of a strip at their grid points.
//
// A warp writes a line of 32 neighbouring points at a time. Under a bitmap, a point belongs to the strip
// that holds its value, or else the next value. So the strips share the grid out among them, and every
// point is written exactly once. `list_marks` prepares that, once for all the fields of a bitmap:
//
//     lines[bitmap][line]          the marks of 32 points, and how many come before them
//     first_lines[bitmap][strip]   the line that holds the last value of the strip before

struct alignas(8) Line {
  u32 marks;  // with the first point in the lowest bit
  u32 rank;
};

// Any thread. How many entries a bitmap has in each of the two lists.
DEVICE u32 lines_a_bitmap(u32 points) { return ceil_div(points, TILE) * (TILE / LANES); }
DEVICE u32 strips_a_bitmap(u32 points) { return points / STRIP + 1; }

// A warp for each tile, a lane for two lines; blockIdx.y is the bitmap.
KERNEL list_marks(const u32* __restrict__ bitmaps, const u32* __restrict__ ranks, u32 points,
                  Line* __restrict__ lines, u32* __restrict__ first_lines) {
  const u32 tile = blockIdx.x * WARPS + warp();
  if (tile >= ceil_div(points, TILE)) return;
  lines += u64(blockIdx.y) * lines_a_bitmap(points);
  first_lines += u64(blockIdx.y) * strips_a_bitmap(points);

  const u64 both = read_marks(bitmaps, blockIdx.y, tile, points);
  const u32 count = __popcll(both);
  u32 rank = ranks[first_rank(blockIdx.y, points) + tile] + warp_sum_through(count) - count;
#pragma unroll
  for (u32 half = 0; half < 2; ++half) {
    const u32 line = 2 * (tile * LANES + lane()) + half;
    const u32 marks = __brev(u32(half ? both : both >> 32));
    const u32 next_rank = rank + __popc(marks);
    lines[line] = {marks, rank};
    if (next_rank / STRIP > rank / STRIP) first_lines[next_rank / STRIP] = line;
    rank = next_rank;
  }
}

// Any thread. Value i of a strip. The gaps keep lanes off each other's banks, by share as by line.
DEVICE u32& strip_value(Scratch& scratch, u32 share, u32 i) { return scratch.words[share * (SHARE + 1) + i]; }
DEVICE u32& strip_value(Scratch& scratch, u32 i) { return scratch.words[i + i / SHARE]; }

// All lanes of a warp. Writes the strip of a field without a bitmap into the field's row.
DEVICE void place_strip(Scratch& scratch, u32 strip, u32 points, u32* row) {
  const u32 first = strip * STRIP + lane();
  const int left = int(points - first);
  row += first;
#pragma unroll
  for (u32 line = 0; line < STRIP / LANES; ++line) {
    if (int(line * LANES) < left) row[line * LANES] = strip_value(scratch, line, lane());
  }
}

// All lanes of a warp. The same under a bitmap, with NaN where a point has no value.
DEVICE void spread_strip(const Field& field, const Line* lines, const u32* first_lines, Scratch& scratch,
                         u32 strip, u32 points, u32* row) {
  first_lines += u64(field.bitmap) * strips_a_bitmap(points);
  const u32 first_line = strip == 0 ? 0 : first_lines[strip];
  const bool is_last = strip == strips_of(field) - 1;
  const u32 end = is_last ? points : min((first_lines[strip + 1] + 1) * LANES, points);

  const u32 first = first_line * LANES + lane();
  const u32 count = first < end ? ceil_div(end - first, LANES) : 0;
  const u32 own_mark = 1u << lane();
  lines += u64(field.bitmap) * lines_a_bitmap(points) + first_line;
  row += first;
#pragma unroll 4
  for (u32 step = 0; step < count; ++step, ++lines, row += LANES) {
    const Line line = *lines;
    const u32 i = line.rank + __popc(line.marks & (own_mark - 1)) - strip * STRIP;
    const bool is_own = i < STRIP;
    const u32 value = is_own && (line.marks & own_mark) ? strip_value(scratch, i) : NAN_32;
    if (is_own) *row = value;
  }
}
