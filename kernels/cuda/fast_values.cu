// The fast path, third part: from a strip's Y to its float32 values, in 32-bit integers.
//
// It is the general path's prefix sum (differences.cu), but modulo 2^32. `sum_strips` takes the Run of
// each strip, `scan_strips` adds them up, and `write_strips` unpacks each strip again and finishes it.
//
// The result is exact, or else a guard says so. Widths, references and the minimum have at most
// MAX_FAST_WIDTH = 28 bits here, so |Y| < 2^30. The guard checks that every X, modulo 2^32, is below
// 2^24. Suppose that this gave the true X up to some value. The next true X is Y + 2 X' - X'', or less
// for a lower order, so it lies within 2^31 of zero, where only one number has its low 32 bits. The
// first X are stated in 32 bits. So by induction every X is true. If the guard trips, the field's route
// falls to GENERAL, and the kernels that are launched next write all of it again.
//
// An X below 2^24 is a float32. Where the decimal scale is 0, and the reference and 2^E are float32 too,
// one fused multiply-add rounds R + X * 2^E once. The reference implementation rounds that sum of two
// 24-bit numbers to float64 and then to float32, which gives the same, because 53 >= 2 * 24 + 2.

constexpr u32 FAST_LIMIT = 1u << 24;

using ShortRun = RunOf<u32>;

// Any thread.
DEVICE ShortRun run_of(const Share& share) {
  u32 sum = 0;
  u32 sum_of_sums = 0;
#pragma unroll
  for (u32 i = 0; i < SHARE; ++i) {
    sum += share.values[i];
    sum_of_sums += sum;
  }
  return {SHARE, sum + SHARE * share.base, sum_of_sums + SHARE * (SHARE + 1) / 2 * share.base};
}

// All lanes of a warp. Joins their Runs. Each sum counts once more for every value behind its share.
DEVICE ShortRun run_of_strip(ShortRun own) {
  const u32 values_behind = (LANES - 1 - lane()) * SHARE;
  return {STRIP, warp_sum(own.sum), warp_sum(own.sum_of_sums + values_behind * own.sum)};
}

// A warp for each strip, and STRIPS_A_BLOCK warps a block; blockIdx.y is the field. A field's `runs`
// begin with its origin, and go on with the Run of each strip.
KERNEL_OF_4_WARPS sum_strips(const Field* __restrict__ fields, const u32* __restrict__ routes,
                             const u32* __restrict__ data, const Extent* __restrict__ checkpoints,
                             const ListedGroup* __restrict__ groups, const Bookmark* __restrict__ bookmarks,
                             ShortRun* __restrict__ runs) {
  __shared__ Scratch scratch[STRIPS_A_BLOCK];
  const Field& field = fields[blockIdx.y];
  const u32 route = routes[blockIdx.y];
  const u32 strip = blockIdx.x * STRIPS_A_BLOCK + warp();
  if (route == GENERAL || field.order == 0 || strip >= strips_of(field)) return;

  const Tables tables = {checkpoints, groups, bookmarks};
  const Share share = unpack_strip(field, route, data, tables, strip, scratch[warp()]);
  const ShortRun run = run_of_strip(run_of(share));
  if (lane() != 0) return;
  runs += field.first_strip;
  runs[1 + strip] = run;
  if (strip == 0) runs[0] = origin_of(field, share.values[0] + share.base, share.values[1] + share.base);
}

// A block for each field. Replaces each strip's Run by that of all before it, from the origin on.
KERNEL scan_strips(const Field* __restrict__ fields, const u32* __restrict__ routes, ShortRun* runs) {
  __shared__ ShortRun totals[WARPS];
  const Field& field = fields[blockIdx.x];
  if (routes[blockIdx.x] == GENERAL || field.order == 0) return;
  scan_in_place(runs + field.first_strip, 1 + strips_of(field), totals);
}

// All lanes of a warp. Turns Y into X, given the Run of all before the strip.
DEVICE void undo_differences(Share& share, u32 order, ShortRun before_strip) {
  const ShortRun own = run_of(share);
  u32 sum = before_strip.sum + warp_sum_through(own.sum) - own.sum;
  if (order == 2) {
    const u32 gain = own.sum_of_sums + SHARE * sum;  // of the sum of sums, over this share
    u32 sum_of_sums = before_strip.sum_of_sums + warp_sum_through(gain) - gain;
#pragma unroll
    for (u32 i = 0; i < SHARE; ++i) {
      sum += share.values[i] + share.base;
      sum_of_sums += sum;
      share.values[i] = sum_of_sums;
    }
  } else {
#pragma unroll
    for (u32 i = 0; i < SHARE; ++i) {
      sum += share.values[i] + share.base;
      share.values[i] = sum;
    }
  }
}

// Any thread. Without differences, X is Y.
DEVICE void add_base(Share& share) {
#pragma unroll
  for (u32 i = 0; i < SHARE; ++i) share.values[i] += share.base;
}

// Any thread. Whether the first `count` integers of a share are all below FAST_LIMIT.
DEVICE bool are_small(const Share& share, int count) {
  u32 all_bits = 0;
#pragma unroll
  for (int i = 0; i < int(SHARE); ++i) all_bits |= i < count ? share.values[i] : 0;
  return all_bits < FAST_LIMIT;
}

// Any thread. Puts the values of a lane's X into the scratch. X * 2^E is exact, so to fuse changes nothing.
DEVICE void scale_share(const Field& field, const Share& share, Scratch& scratch) {
  if (field.scales_in_float32) {
#pragma unroll
    for (u32 i = 0; i < SHARE; ++i) {
      const float value = multiply_add(float(share.values[i]), field.narrow_factor, field.narrow_reference);
      strip_value(scratch, lane(), i) = __float_as_uint(value);
    }
  } else {
#pragma unroll
    for (u32 i = 0; i < SHARE; ++i) {
      const double unscaled = __fma_rn(double(share.values[i]), field.binary_factor, field.reference);
      strip_value(scratch, lane(), i) = __float_as_uint(narrow(unscaled * field.decimal_factor));
    }
  }
}

// All lanes of a warp. Writes one strip of field blockIdx.y into that field's row of `out`.
DEVICE void write_strip(u32 strip, const Field* __restrict__ fields, u32* routes, const u32* __restrict__ data,
                        const Extent* __restrict__ checkpoints, const ListedGroup* __restrict__ groups,
                        const Bookmark* __restrict__ bookmarks, const ShortRun* __restrict__ runs,
                        const Line* __restrict__ lines, const u32* __restrict__ first_lines, u32 points,
                        u32* __restrict__ out) {
  __shared__ Scratch all_scratch[STRIPS_A_BLOCK];
  Scratch& scratch = all_scratch[warp()];
  const Field& field = fields[blockIdx.y];
  // Another warp's guard may lower the route at any time. Either value will do, if all lanes have the same.
  const u32 route = __shfl_sync(ALL_LANES, routes[blockIdx.y], 0);
  if (route == GENERAL || strip >= strips_of(field)) return;

  // 1. The integers.
  Share share = unpack_strip(field, route, data, {checkpoints, groups, bookmarks}, strip, scratch);
  if (field.order) {
    undo_differences(share, field.order, runs[field.first_strip + 1 + strip]);
  } else {
    add_base(share);
  }

  // 2. The guard. Only the last strip has values that do not count, so the cheap test comes first.
  const int values_left = int(field.size - strip * STRIP - lane() * SHARE);
  if (!are_small(share, SHARE) && !are_small(share, values_left)) atomicMin(&routes[blockIdx.y], GENERAL);

  // 3. The values, by share into the scratch and by line out of it.
  __syncwarp();  // every lane has read its packed words before they are overwritten
  scale_share(field, share, scratch);
  __syncwarp();  // every value is there before another lane reads it
  u32* row = out + u64(blockIdx.y) * points;
  if (field.bitmap == NO_BITMAP) {
    place_strip(scratch, strip, points, row);
  } else {
    spread_strip(field, lines, first_lines, scratch, strip, points, row);
  }
}

// A warp for each strip, and STRIPS_A_BLOCK warps a block; blockIdx.y is the field.
KERNEL_OF_4_WARPS write_strips(const Field* __restrict__ fields, u32* routes, const u32* __restrict__ data,
                               const Extent* __restrict__ checkpoints, const ListedGroup* __restrict__ groups,
                               const Bookmark* __restrict__ bookmarks, const ShortRun* __restrict__ runs,
                               const Line* __restrict__ lines, const u32* __restrict__ first_lines,
                               u32 points, u32* __restrict__ out) {
  write_strip(blockIdx.x * STRIPS_A_BLOCK + warp(), fields, routes, data, checkpoints, groups, bookmarks, runs, lines,
              first_lines, points, out);
}

// The same for each job that goes fast (jobs.cuh). Its fields have kept their sums, and so are unpacked only once.
KERNEL_OF_4_WARPS write_kept_strips(const u8* __restrict__ table, u32 jobs, u32 shift, u32* __restrict__ rows) {
  const Job& job = job_of_block(table, jobs, shift);
  const Resident& own = job.resident;
  if (!job.goes_fast || blockIdx.y >= own.field_count) return;
  write_strip(block_in_job(shift) * STRIPS_A_BLOCK + warp(), at_address<const Field>(table, own.fields),
              at_address<u32>(rows, own.routes), at_address<const u32>(table, own.data),
              at_address<const Extent>(table, own.checkpoints), at_address<const ListedGroup>(table, own.groups),
              at_address<const Bookmark>(table, own.bookmarks), at_address<const ShortRun>(table, own.strip_runs),
              at_address<const Line>(table, own.lines), at_address<const u32>(table, own.first_lines), own.points,
              rows + job.first_row);
}
