// Waypoints: the bit position and the running sums at the start of each leg of a field.
//
//     places[field][leg]   where its first value is packed
//     runs[field][leg]     the Run of all values before it; the field's origin (differences.cu) comes first
//
// With them a leg decodes alone. They are found in one pass over the packed values, which writes no value.
// The integers have 64 bits, since no later kernel sees enough of a field to show that 32 would do.

// Any thread. Where a value is packed, or the end of the last group if there is no such value.
DEVICE Place place_of(const Field& field, const u32* data, const Extent* checkpoints, u32 value) {
  if (field.groups == 0) return {field.values_at + u64(value) * field.bits, 0, field.size - value};
  checkpoints += field.first_checkpoint;
  const auto chunk_first = [&](u32 chunk) { return checkpoints[chunk].values; };
  const u32 chunk = last_at_most(value, ceil_div(field.groups, LANES), chunk_first);
  Extent before = checkpoints[chunk];
#pragma unroll 1
  for (u32 index = chunk * LANES;; ++index) {
    const Group group = read_group(field, data, index);
    const u64 used = value - before.values;
    if (used < group.length || index == field.groups - 1) {
      return {field.values_at + before.bits + used * group.width, index, u32(group.length - used)};
    }
    before = before + extent_of(group);
  }
}

// A thread for each leg; blockIdx.y is the field. Writes the leg's Place, and the Run of its own values.
KERNEL sum_legs(const Field* __restrict__ fields, const u32* __restrict__ status, const u32* __restrict__ data,
                const u32* __restrict__ bitmaps, const u32* __restrict__ ranks,
                const Extent* __restrict__ checkpoints, u32 points, Place* __restrict__ places,
                Run* __restrict__ runs) {
  const u32 legs = ceil_div(points, WAYPOINT_SPACING);
  const u32 leg = blockIdx.x * THREADS + threadIdx.x;
  if (leg >= legs || status[blockIdx.y] != SOUND) return;

  const Field& field = fields[blockIdx.y];
  const u32 first = leg * WAYPOINT_SPACING;
  const u32 tile = first / TILE;
  const u32 value =
      span_of(field, ranks, tile, points).first + count_marked(field, bitmaps, points, tile * TILE, first);
  const Place place = place_of(field, data, checkpoints, value);
  const u64 index = u64(blockIdx.y) * legs + leg;
  places[index] = place;
  if (field.order == 0) return;

  const u32 end = first + min(WAYPOINT_SPACING, points - first);
  Walker walker = walker_at(field, data, place);
  runs[index] = skim(field, data, count_marked(field, bitmaps, points, first, end), walker);
}

// A block for each field. Replaces each leg's Run by that of the legs before it, and finds the origin.
KERNEL scan_legs(const Field* __restrict__ fields, const u32* __restrict__ status, const u32* __restrict__ data,
                 const Place* __restrict__ places, u32 points, Run* runs, Run* __restrict__ origins) {
  __shared__ Run totals[WARPS];
  const Field& field = fields[blockIdx.x];
  if (status[blockIdx.x] != SOUND || field.order == 0) return;

  const u32 legs = ceil_div(points, WAYPOINT_SPACING);
  places += u64(blockIdx.x) * legs;
  runs += u64(blockIdx.x) * legs;
  const u64 present = scan_in_place(runs, legs, totals).count;
  if (threadIdx.x != 0) return;

  // The first two Y that are not missing may lie in any leg.
  const auto placeholder = [&](u32 rank) -> u64 {
    if (rank >= present) return 0;
    const u32 leg = last_at_most(rank, legs, [&](u32 other) { return runs[other].count; });
    Walker walker = walker_at(field, data, places[leg]);
    Run last = {};
    for (u64 count = runs[leg].count; count <= rank; count += last.count) last = skim(field, data, 1, walker);
    return last.sum;
  };
  origins[blockIdx.x] = origin_of(field, placeholder(0), placeholder(1));
}
