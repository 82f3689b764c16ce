// Decodes some stretches of each field, and nothing else of it.
//
// A thread takes one stretch of one field. It starts at the waypoint before the stretch, and skims the
// values in between. The host cuts long stretches at the waypoints, so that no thread has much more to do
// than another. The threads of a warp write to places far apart, so they pass their values through shared
// memory, 32 each at a time, and the warp then stores those of one thread after another.

constexpr u32 PARTS_WARPS = 4;
constexpr u32 FLOAT32_INTEGERS = 1 << 24;  // those below it are exact

// Written by jobs.py.
struct Stretch {
  u32 first, count;  // points
  u32 column;        // where they go in the field's row
};

// How a field's integers become values, in registers.
struct Scaling {
  u32 below;  // the integers that `factor` and `reference` will do for
  float factor, reference;
};

// Any thread. The bits of the float32 value of an integer.
DEVICE u32 value_bits(const Field& field, Scaling scaling, u64 integer) {
  if (integer < scaling.below) {
    return __float_as_uint(multiply_add(float(u32(integer)), scaling.factor, scaling.reference));
  }
  if (field.holds_floats) return u32(integer);
  return __float_as_uint(narrow(__longlong_as_double(i64(scale(field, integer)))));
}

// All threads of a block. Each decodes its stretch of field blockIdx.y into `out`: NaN if the field has a fault.
DEVICE void write_stretch(const Field* __restrict__ fields, const u32* __restrict__ status,
                          const u32* __restrict__ data, const u32* __restrict__ bitmaps,
                          const Place* __restrict__ places, const Run* __restrict__ runs,
                          const Run* __restrict__ origins, u32 points, Stretch stretch, u32* __restrict__ out) {
  __shared__ u32 staged[PARTS_WARPS][LANES][LANES + 1];  // the odd length spreads a column over the banks
  const Field& field = fields[blockIdx.y];
  const bool has_values = stretch.count && status[blockIdx.y] == SOUND;
  const u32 order = field.order;
  const bool is_narrow = field.scales_in_float32 && !field.holds_floats;
  const Scaling scaling = {is_narrow ? FLOAT32_INTEGERS : 0, field.narrow_factor, field.narrow_reference};

  Walker walker = {};
  Run run = {};
  if (has_values) {
    const u32 leg = stretch.first / WAYPOINT_SPACING;
    const u64 waypoint = u64(blockIdx.y) * ceil_div(points, WAYPOINT_SPACING) + leg;
    walker = walker_at(field, data, places[waypoint]);
    if (order) run = origins[blockIdx.y] + runs[waypoint];
    const u32 between = count_marked(field, bitmaps, points, leg * WAYPOINT_SPACING, stretch.first);
    run = run + skim(field, data, between, walker);
  }

  for (u32 done = 0; __ballot_sync(ALL_LANES, done < stretch.count);) {
    // A round takes up to 32 points, and no more than the group has values for.
    u32 count = min(LANES, stretch.count - done);
    u32 marks = has_values ? marks_from(field, bitmaps, points, stretch.first + done, count) : 0;
    if (marks) find_group(field, data, walker);
    if (u32(__popc(marks)) > walker.left) count = walker.left;
    const u64 base = walker.reference + field.minimum;
#pragma unroll 1
    for (u32 i = 0; i < count; ++i, marks <<= 1) {
      u32 bits = NAN_32;
      if (marks >> 31) {
        --walker.left;
        const u32 code = next_code(walker);
        if (code < walker.lowest_missing) {
          run.sum = (order ? run.sum : 0) + base + code;
          run.sum_of_sums += run.sum;
          bits = value_bits(field, scaling, order == 2 ? run.sum_of_sums : run.sum);
        }
      }
      staged[warp()][lane()][i] = bits;
    }
    __syncwarp();  // every thread's values are written before the others read them

#pragma unroll 4
    for (u32 owner = 0; owner < LANES; ++owner) {
      const u32 column = __shfl_sync(ALL_LANES, stretch.column + done, owner);
      const u32 owned = __shfl_sync(ALL_LANES, count, owner);
      if (lane() < owned) out[column + lane()] = staged[warp()][owner][lane()];
    }
    __syncwarp();  // they are read before the next round writes over them
    done += count;
  }
}

// A thread for each stretch of each job. Of a job that goes fast, it takes only the fields that the fast path has left.
KERNEL_OF_4_WARPS write_parts(const u8* __restrict__ table, u32 jobs, u32 shift, u32* __restrict__ rows) {
  const Job& job = job_of_block(table, jobs, shift);
  const Resident& own = job.resident;
  const u32 first_stretch = block_in_job(shift) * PARTS_WARPS * LANES;
  if (blockIdx.y >= own.field_count || first_stretch >= job.stretch_count) return;
  if (job.goes_fast && at_address<const u32>(table, own.routes)[blockIdx.y] != GENERAL) return;

  const u32 index = first_stretch + threadIdx.x;
  Stretch stretch = {};
  if (index < job.stretch_count) {
    stretch = reinterpret_cast<const Stretch*>(table + job.stretches)[index];
    stretch.first += job.first_point;
  }
  write_stretch(at_address<const Field>(table, own.fields), at_address<const u32>(table, own.status),
                at_address<const u32>(table, own.data), at_address<const u32>(table, own.bitmaps),
                at_address<const Place>(table, own.places), at_address<const Run>(table, own.runs),
                at_address<const Run>(table, own.origins), own.points, stretch,
                rows + job.first_row + u64(blockIdx.y) * job.row_length);
}
