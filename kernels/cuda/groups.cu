// The group table of complex packing (templates 5.2 and 5.3).
//
// The values of a field are cut into groups. Section 7 holds three lists with an entry for each group,
// its reference, its width and its length, and then the values of all groups with no padding between:
//
//     width  = width_reference + stored width
//     length = length_reference + length_increment * stored length, but last_length for the last group
//
// Where a group begins is therefore a sum over all groups before it. These kernels take that sum at
// every 32nd group only. From such a checkpoint one warp finds the starts of the next 32 groups, a
// chunk, so the expanded table never has to exist in global memory. A field with n chunks has n + 1
// checkpoints. The same sums show whether the table is sound; later kernels rely on it without checks.

constexpr u32 MAX_WIDTH = 32;
constexpr u32 MAX_FAST_WIDTH = 28;  // fast_values.cu says why
constexpr u32 REGULAR_LENGTH = 32;  // JMA's
constexpr u32 SHORT_LENGTH = 1 << 22;  // the bits of a chunk of such groups can be counted in 32 bits

struct alignas(16) Extent {
  u64 values, bits;
};

// Any thread.
DEVICE Extent operator+(Extent left, Extent right) {
  return {left.values + right.values, left.bits + right.bits};
}

// All lanes of a warp.
DEVICE Extent from_lane_below(Extent extent, u32 distance) {
  return {from_lane_below(extent.values, distance), from_lane_below(extent.bits, distance)};
}

struct Group {
  u64 width, length;  // a damaged table can take either past 32 bits
};

// Any thread.
DEVICE u64 width_of(const Field& field, const u32* data, u32 group) {
  const u64 stored = read_bits(data, field.widths_at + u64(group) * field.width_bits, field.width_bits);
  return field.width_reference + stored;
}

// Any thread. Groups past the last are empty.
DEVICE Group read_group(const Field& field, const u32* data, u32 group) {
  if (group >= field.groups) return {0, 0};
  const u64 length = read_bits(data, field.lengths_at + u64(group) * field.length_bits, field.length_bits);
  const bool last = group == field.groups - 1;
  return {width_of(field, data, group),
          last ? field.last_length : field.length_reference + field.length_increment * length};
}

// Any thread.
DEVICE Extent extent_of(Group group) { return {group.length, group.length * group.width}; }

// A warp for each chunk, a lane for each group; blockIdx.y is the field.
KERNEL sum_groups(const Field* __restrict__ fields, const u32* __restrict__ data,
                  Extent* __restrict__ checkpoints, u32* __restrict__ status, u32* __restrict__ routes) {
  const Field& field = fields[blockIdx.y];
  const u32 chunk = blockIdx.x * WARPS + warp();
  if (chunk >= ceil_div(field.groups, LANES)) return;

  const u32 index = chunk * LANES + lane();
  const Group group = read_group(field, data, index);
  // With no length above the size, the sum of the lengths cannot wrap round to the right answer.
  const bool is_too_long = group.length > field.size;
  const bool is_empty = group.length == 0 && index < field.groups;
  const bool is_unfit = group.width > MAX_FAST_WIDTH || is_too_long || is_empty;
  if (is_unfit) {
    atomicMin(&routes[blockIdx.y], GENERAL);
    if (group.width > MAX_WIDTH) atomicMin(&status[blockIdx.y], FAULT_WIDTH);
    if (is_too_long) atomicMin(&status[blockIdx.y], FAULT_LENGTHS);
  }

  Extent sum = extent_of(group);
  if (__ballot_sync(ALL_LANES, is_unfit || u32(group.length) > SHORT_LENGTH)) {
    sum = warp_sum_through(sum);
  } else {
    sum = {warp_sum(u32(sum.values)), warp_sum(u32(sum.bits))};
  }
  if (lane() == LANES - 1) checkpoints[field.first_checkpoint + chunk] = sum;
}

// A block for each field. Turns the chunks' sums into checkpoints, and settles the field's status.
// A field with a fault takes the general path, which fills it with NaN.
KERNEL scan_groups(const Field* __restrict__ fields, const u32* __restrict__ ranks, u32 points,
                   Extent* checkpoints, u32* __restrict__ status, u32* __restrict__ routes) {
  __shared__ Extent totals[WARPS];
  const Field& field = fields[blockIdx.x];
  const u32 chunks = ceil_div(field.groups, LANES);
  checkpoints += field.first_checkpoint;
  const Extent total = scan_in_place(checkpoints, chunks, totals);
  if (threadIdx.x != 0) return;

  checkpoints[chunks] = total;
  u32 fault = SOUND;
  if (field.bitmap != NO_BITMAP &&
      ranks[first_rank(field.bitmap, points) + ceil_div(points, TILE)] != field.size) {
    fault = FAULT_BITMAP;
  } else if (chunks && total.values != field.size) {
    fault = FAULT_LENGTHS;
  } else if (chunks && total.bits > field.end_at - field.values_at) {
    fault = FAULT_SHORT;
  }
  atomicMin(&status[blockIdx.x], fault);
  if (fault != SOUND) atomicMin(&routes[blockIdx.x], GENERAL);
}
