// The fast path, first part: unpacks a strip of a field into registers.
//
// The packed values of a field are cut into strips of 1,024. A warp takes a strip, and each of its
// lanes a share of 32 consecutive values. The warp copies the strip's bits to shared memory in whole
// words, and each lane then walks through its own. No warp needs another, so there is no block barrier.
//
// A lane has to know where its share begins, and how wide its values are:
//
//     FAST_EVEN     All values of a share have one width. In JMA's groups of 32 a share is a group, and
//                   a strip is a chunk of the group table. In simple packing there is no table at all.
//     FAST_LISTED   Groups have any length but 0. `list_groups` writes them out once, with a bookmark
//                   for each share.
//
// No value is missing on this path. Values past the end of a field hold anything.

constexpr u32 SHARE = 32;
constexpr u32 STRIP = LANES * SHARE;
constexpr u32 STRIPS_A_BLOCK = 4;  // more would leave room for too few blocks in a T4's shared memory
constexpr u32 WIDTH_BITS = 5;
static_assert(SHARE == REGULAR_LENGTH && MAX_FAST_WIDTH < 1 << WIDTH_BITS, "");

// A lane's values, in registers: every loop over them is unrolled.
struct Share {
  u32 values[SHARE];
  u32 base;  // is still to be added to each, which costs nothing where they are summed
};

// A warp's shared memory. It holds packed words first, and values later.
struct Scratch {
  u32 words[STRIP + LANES];
};

struct alignas(8) ListedGroup {
  u32 base;           // its reference plus the field's minimum
  u32 end_and_width;  // the number of the first value behind it, above WIDTH_BITS of width
};

// Where a share begins. One more follows the last strip.
struct alignas(8) Bookmark {
  u32 group;
  u32 bit;  // counted from the field's first value
};

// What the earlier kernels have found out about where values lie.
struct Tables {
  const Extent* checkpoints;
  const ListedGroup* groups;
  const Bookmark* bookmarks;
};

// Any thread. The last strip is never full, so that the points behind the last value have a strip too.
DEVICE u32 strips_of(const Field& field) { return field.size / STRIP + 1; }

// Any thread. The lane's Y is this plus its packed value.
DEVICE u32 base_of(const Field& field, const u32* data, u32 group) {
  return read_bits(data, field.references_at + u64(group) * field.bits, field.bits) + u32(field.minimum);
}

// A warp for each chunk, a lane for each group; blockIdx.y is the field. Behind the last group it lists
// one of no width, which reaches to the last bookmark.
KERNEL list_groups(const Field* __restrict__ fields, const u32* __restrict__ routes,
                   const u32* __restrict__ data, const Extent* __restrict__ checkpoints,
                   ListedGroup* __restrict__ groups, Bookmark* __restrict__ bookmarks) {
  const Field& field = fields[blockIdx.y];
  const u32 chunk = blockIdx.x * WARPS + warp();
  if (routes[blockIdx.y] != FAST_LISTED || chunk > field.groups / LANES) return;

  const u32 index = chunk * LANES + lane();
  const Group group = read_group(field, data, index);
  const u32 width = u32(group.width);
  const u32 length = u32(group.length);
  const Extent before = checkpoints[field.first_checkpoint + chunk];
  const u32 first = u32(before.values) + warp_sum_through(length) - length;
  const u32 first_bit = u32(before.bits) + warp_sum_through(length * width) - length * width;
  if (index > field.groups) return;

  const bool is_real = index < field.groups;
  const u32 end = is_real ? first + length : strips_of(field) * STRIP + 1;
  const u32 base = is_real ? base_of(field, data, index) : 0;
  groups[field.first_listed_group + index] = {base, end << WIDTH_BITS | width};
#pragma unroll 1
  for (u32 share = ceil_div(first, SHARE); share * SHARE < end; ++share) {
    bookmarks[field.first_bookmark + share] = {index, first_bit + (share * SHARE - first) * width};
  }
}

// All lanes of a warp. Copies some bits of the stream, and returns where in the scratch they begin.
DEVICE u32 stage(const u32* data, u64 position, u32 bits, Scratch& scratch) {
  const u32 offset = position % 32;
  const u32 count = (offset + bits) / 32 + 2;  // `next_32_bits` looks one word ahead
  const u32* words = data + position / 32;
#pragma unroll 4
  for (u32 i = lane(); i < count; i += LANES) scratch.words[i] = in_stream_order(words[i]);
  __syncwarp();  // every word is there before another lane reads it
  return offset;
}

// Any thread.
DEVICE u32 next_32_bits(const Scratch& scratch, u32 position) {
  return __funnelshift_l(scratch.words[position / 32 + 1], scratch.words[position / 32], position);
}

// Any thread. The first `width` of some bits. Only the lowest WIDTH_BITS of `width` count.
DEVICE u32 leading(u32 bits, u32 width) { return __funnelshift_l(bits, 0, width); }

// Any thread. A share of one width, of which AT_ONCE values fit 32 bits.
template <u32 AT_ONCE>
DEVICE Share read_even(const Scratch& scratch, u32 position, u32 width, u32 base) {
  Share share;
  share.base = base;
#pragma unroll
  for (u32 first = 0; first < SHARE; first += AT_ONCE) {
    u32 bits = next_32_bits(scratch, position);
#pragma unroll
    for (u32 i = first; i < first + AT_ONCE; ++i) {
      share.values[i] = leading(bits, width);
      bits <<= width;
    }
    position += AT_ONCE * width;
  }
  return share;
}

// All lanes of a warp.
DEVICE Share unpack_even(const Field& field, const u32* data, Tables tables, u32 strip, Scratch& scratch) {
  const u32 share = strip * LANES + lane();
  u32 width = 0;
  u32 base = 0;
  u64 bits_before = 0;
  if (field.groups) {
    bits_before = tables.checkpoints[field.first_checkpoint + strip].bits;
    if (share < field.groups) {
      width = u32(width_of(field, data, share));
      base = base_of(field, data, share);
    }
  } else {
    bits_before = u64(strip * STRIP) * field.bits;
    if (share * SHARE < field.size) width = field.bits;
  }

  const u32 bits_through = warp_sum_through(SHARE * width);
  const u32 strip_bits = __shfl_sync(ALL_LANES, bits_through, LANES - 1);
  const u32 offset = stage(data, field.values_at + bits_before, strip_bits, scratch);
  const u32 position = offset + bits_through - SHARE * width;
  if (__ballot_sync(ALL_LANES, width > 16)) return read_even<1>(scratch, position, width, base);
  return read_even<2>(scratch, position, width, base);
}

// All lanes of a warp.
DEVICE Share unpack_listed(const Field& field, const u32* data, Tables tables, u32 strip, Scratch& scratch) {
  const Bookmark* bookmarks = tables.bookmarks + field.first_bookmark + strip * LANES;
  const Bookmark own = bookmarks[lane()];
  const u32 first_bit = bookmarks[0].bit;
  const u32 offset = stage(data, field.values_at + first_bit, bookmarks[LANES].bit - first_bit, scratch);

  const u32 first = strip * STRIP + lane() * SHARE;
  u32 position = offset + own.bit - first_bit;
  const ListedGroup* place = tables.groups + field.first_listed_group + own.group;
  ListedGroup group = *place;
  Share share;
  share.base = 0;
#pragma unroll
  for (u32 i = 0; i < SHARE; ++i) {
    if (group.end_and_width >> WIDTH_BITS == first + i) group = *++place;
    share.values[i] = leading(next_32_bits(scratch, position), group.end_and_width) + group.base;
    position += group.end_and_width % (1 << WIDTH_BITS);
  }
  return share;
}

// All lanes of a warp. Each gets the Y of its share, modulo 2^32.
DEVICE Share unpack_strip(const Field& field, u32 route, const u32* data, Tables tables, u32 strip,
                          Scratch& scratch) {
  if (route == FAST_EVEN) return unpack_even(field, data, tables, strip, scratch);
  return unpack_listed(field, data, tables, strip, scratch);
}
