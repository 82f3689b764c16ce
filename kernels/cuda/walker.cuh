// Lets one thread go through a field's values in order, from any place in it.
//
// Whole fields are unpacked by many threads together, which then have to exchange their sums. The rows of
// a crop and the points around a site are short and far apart, so each gets one thread that needs no other.
// It keeps two words of the stream in registers, and so loads each word once.

constexpr u32 WAYPOINT_SPACING = 512;  // points. Those from one waypoint to the next are a leg
static_assert(TILE % WAYPOINT_SPACING == 0, "a leg lies within one tile");
constexpr u32 MAX_SKIMMED_WIDTH = 22;  // the running sums of 32 such codes add up to less than 2^32

// Where the first value of a leg is packed.
struct alignas(16) Place {
  u64 bit;
  u32 group, left;  // its group, and how many values that has from there on
};

struct Walker {
  const u32* words;  // the next value begins `shift` bits into the first of them
  u32 high, low, shift;
  u32 group, left, width;
  u32 reference;
  u64 lowest_missing;  // of the group's codes
};

// Any thread. Simple packing is one group with no table.
DEVICE void enter_group(const Field& field, const u32* data, u32 index, Walker& walker) {
  walker.group = index;
  if (field.groups == 0) {
    walker.width = field.bits;
    walker.reference = 0;
    walker.lowest_missing = 1ull << MAX_WIDTH;
    return;
  }
  const Group group = read_group(field, data, index);
  walker.left = u32(group.length);
  walker.width = u32(group.width);
  walker.reference = read_bits(data, field.references_at + u64(index) * field.bits, field.bits);
  // A group with no codes is missing as a whole if its reference is among the highest.
  const u64 headroom = walker.width ? 1ull << walker.width : (1ull << field.bits) - walker.reference;
  walker.lowest_missing = headroom > field.missing_codes ? headroom - field.missing_codes : 0;
}

// Any thread. Reads at most 8 bytes from the place on.
DEVICE Walker walker_at(const Field& field, const u32* data, Place place) {
  Walker walker;
  enter_group(field, data, place.group, walker);
  walker.left = place.left;
  walker.words = data + place.bit / 32;
  walker.high = in_stream_order(walker.words[0]);
  walker.low = in_stream_order(walker.words[1]);
  walker.shift = u32(place.bit) % 32;
  return walker;
}

// Any thread, if the field has another value. Goes on to the group that has it.
//
// The threads of a warp reach the ends of their groups at different values, and all wait while one reads the
// table. So loops over values stay within a group, and this is called between them.
DEVICE void find_group(const Field& field, const u32* data, Walker& walker) {
  while (walker.left == 0) enter_group(field, data, walker.group + 1, walker);
}

// Any thread, if its group has another value. The caller counts it off.
DEVICE u32 next_code(Walker& walker) {
  const u32 code = __funnelshift_lc(__funnelshift_l(walker.low, walker.high, walker.shift), 0, walker.width);
  walker.shift += walker.width;
  if (walker.shift >= 32) {
    walker.shift -= 32;
    walker.high = walker.low;
    walker.low = in_stream_order((++walker.words)[1]);
  }
  return code;
}

// Any thread. The Run of the next few values of its group, at most 32.
DEVICE Run skim_within_group(const Field& field, u32 count, Walker& walker) {
  const u64 base = walker.reference + field.minimum;
  walker.left -= count;
  if (field.missing_codes == 0 && walker.width <= MAX_SKIMMED_WIDTH) {
    u32 sum = 0, sum_of_sums = 0;
#pragma unroll 4
    for (u32 i = 0; i < count; ++i) {
      sum += next_code(walker);
      sum_of_sums += sum;
    }
    return {count, sum + count * base, sum_of_sums + count * (count + 1) / 2 * base};
  }
  Run run = {};
#pragma unroll 1
  for (u32 i = 0; i < count; ++i) {
    const u32 code = next_code(walker);
    if (code < walker.lowest_missing) run = run + Run{1, base + code, base + code};
  }
  return run;
}

// Any thread. Passes over some values, and returns their Run.
DEVICE Run skim(const Field& field, const u32* data, u32 values, Walker& walker) {
  Run run = {};
  while (values) {
    find_group(field, data, walker);
    const u32 count = min(min(values, walker.left), 32);
    run = run + skim_within_group(field, count, walker);
    values -= count;
  }
  return run;
}

// Any thread. The marks of up to 32 points, with the first in the highest bit and none past the last.
DEVICE u32 marks_from(const Field& field, const u32* bitmaps, u32 points, u32 first, u32 count) {
  const u32 wanted = __funnelshift_lc(0, ~0u, 32 - count);
  if (field.bitmap == NO_BITMAP || count == 0) return wanted;
  const u32* words = bitmaps + (u64(field.bitmap) * ceil_div(points, TILE) * TILE + first) / 32;
  const u32 next_word = first % 32 + count > 32 ? in_stream_order(words[1]) : 0;
  return __funnelshift_l(next_word, in_stream_order(words[0]), first) & wanted;
}

// Any thread. How many of the points from `first` up to `end` have a packed value.
DEVICE u32 count_marked(const Field& field, const u32* bitmaps, u32 points, u32 first, u32 end) {
  if (field.bitmap == NO_BITMAP) return end - first;
  u32 marked = 0;
#pragma unroll 1
  for (; first < end; first += 32) marked += __popc(marks_from(field, bitmaps, points, first, min(32, end - first)));
  return marked;
}
