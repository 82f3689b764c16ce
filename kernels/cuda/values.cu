// The last step of the general path: from integers to values, each at its grid point.
//
//     value = (reference + X * 2^E) * 10^-D
//
// is worked out in float64, each operation rounded by itself (the host passes --fmad=false), and then
// rounded once to the output type. A tile is unpacked a second time here: that reads far fewer bytes
// than keeping its integers in global memory would. Every point is written exactly once, with NaN
// where it has no value, and neighbouring threads write neighbouring points.

// A tile's bitmap, in the shares that `read_marks` gives the lanes.
struct Marks {
  u64 bits[LANES];
  u32 before[LANES];
};

struct TileMemory {
  Unpacked tile;
  Marks marks;
  Run totals[WARPS];
};

// All lanes of one warp.
DEVICE void load_marks(const u32* bitmaps, u32 bitmap, u32 tile, u32 points, Marks& marks) {
  const u64 bits = read_marks(bitmaps, bitmap, tile, points);
  const u32 count = __popcll(bits);
  marks.bits[lane()] = bits;
  marks.before[lane()] = warp_sum_through(count) - count;
}

// Any thread. The cell of a tile's point under a bitmap, or NaN.
DEVICE u64 marked_cell(Unpacked& tile, const Marks& marks, u32 point) {
  const u32 share = point / MARKS_PER_LANE;
  const u64 through = marks.bits[share] >> (MARKS_PER_LANE - 1 - point % MARKS_PER_LANE);
  return through & 1 ? cell(tile, marks.before[share] + __popcll(through >> 1)) : NAN_64;
}

// Any thread. Stores the float64 that has these bits.
DEVICE void store(double* place, u64 bits) { *place = __longlong_as_double(i64(bits)); }
DEVICE void store(float* place, u64 bits) {
  *place = bits == NAN_64 ? __uint_as_float(NAN_32) : narrow(__longlong_as_double(i64(bits)));
}

// Any thread. The bits of the float64 value of an integer.
DEVICE u64 scale(const Field& field, u64 integer) {
  const double value = (double(i64(integer)) * field.binary_factor + field.reference) * field.decimal_factor;
  return u64(__double_as_longlong(value));
}

// All threads of a block. Writes tile blockIdx.x of field blockIdx.y into its row of `out`.
template <typename Value>
DEVICE void write_tile(const Field* fields, const u32* status, const u32* data, const u32* bitmaps,
                       const u32* ranks, const Extent* checkpoints, const Run* runs, const Run* origins,
                       u32 points, Value* out, TileMemory& shared) {
  const Field& field = fields[blockIdx.y];
  const u32 tile = blockIdx.x;
  const u32 tile_points = min(TILE, points - tile * TILE);
  out += u64(blockIdx.y) * points + tile * TILE;
  if (status[blockIdx.y] != SOUND) {
    for (u32 point = threadIdx.x; point < tile_points; point += THREADS) store(out + point, NAN_64);
    return;
  }

  const bool masked = field.bitmap != NO_BITMAP;
  if (masked && warp() == 0) load_marks(bitmaps, field.bitmap, tile, points, shared.marks);
  const Span span = span_of(field, ranks, tile, points);
  unpack(field, data, checkpoints, span, shared.tile);

  Run run = {};
  if (field.order) {
    run = origins[blockIdx.y] + runs[u64(blockIdx.y) * ceil_div(points, TILE) + tile];
    run = run + scan_cells(field, span, shared.tile, shared.totals).before;
  }
  for_own_cells(span, shared.tile, [&](u64& own) {
    run = run + run_of(field, own);
    const u64 integer = field.order == 2 ? run.sum_of_sums : field.order == 1 ? run.sum : own;
    own = own == MISSING ? NAN_64 : scale(field, integer);
  });
  __syncthreads();  // the marks and every thread's scaled cells are written before others read them

  for (u32 point = threadIdx.x; point < tile_points; point += THREADS) {
    store(out + point, masked ? marked_cell(shared.tile, shared.marks, point) : cell(shared.tile, point));
  }
}

// A block for each tile; blockIdx.y is the field. It overwrites what the fast path has given up.
KERNEL write_float32(const Field* __restrict__ fields, const u32* __restrict__ status,
                     const u32* __restrict__ routes, const u32* __restrict__ data,
                     const u32* __restrict__ bitmaps, const u32* __restrict__ ranks,
                     const Extent* __restrict__ checkpoints, const Run* __restrict__ runs,
                     const Run* __restrict__ origins, u32 points, float* __restrict__ out) {
  __shared__ TileMemory shared;
  if (routes[blockIdx.y] != GENERAL) return;
  write_tile(fields, status, data, bitmaps, ranks, checkpoints, runs, origins, points, out, shared);
}

// A block for each tile; blockIdx.y is the field.
KERNEL write_float64(const Field* __restrict__ fields, const u32* __restrict__ status,
                     const u32* __restrict__ routes, const u32* __restrict__ data,
                     const u32* __restrict__ bitmaps, const u32* __restrict__ ranks,
                     const Extent* __restrict__ checkpoints, const Run* __restrict__ runs,
                     const Run* __restrict__ origins, u32 points, double* __restrict__ out) {
  __shared__ TileMemory shared;
  if (routes[blockIdx.y] != GENERAL) return;
  write_tile(fields, status, data, bitmaps, ranks, checkpoints, runs, origins, points, out, shared);
}
