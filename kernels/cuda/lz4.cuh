// An encoder of LZ4's block format, in which one warp compresses one stretch of at most 64 KiB.
//
// The output is a row of sequences. Each has some bytes as they are, the literals, and then a match:
// a length, and the distance back to bytes that are to be repeated. The last has literals only.
//
// The warp looks at a window of 32 positions at a time, a lane for each. A lane finds a match where the
// byte before it is repeated, or where a hash table knows an earlier place with the same six bytes. The
// warp takes the first match, follows it to its end, and writes the sequence together. The same input
// always gives the same output, whatever the order in which lanes run.

constexpr u32 SHORTEST_MATCH = 4;
constexpr u32 LAST_LITERALS = 5;  // the format wants so many at the end,
constexpr u32 LAST_START = 12;    // and no match that starts nearer to it than this
constexpr u32 LONG_LENGTH = 15;   // in a token, says that more of the length follows
constexpr u32 HASH_BITS = 10;

// A warp's shared memory: for each hash, the last position that had it.
struct History {
  u32 positions[1 << HASH_BITS];
};

// Six bytes. Four would find more matches, most of which save nothing.
struct Key {
  u32 first_four, last_two;
};

struct Output {
  u8* bytes;
  u32 size;
};

// Any thread. `bytes` is aligned to a word. Reads at most 12 bytes from the position.
DEVICE Key six_bytes_at(const u8* bytes, u32 position) {
  const u32* words = reinterpret_cast<const u32*>(bytes) + position / 4;
  const u32 shift = position % 4 * 8;
  return {__funnelshift_r(words[0], words[1], shift), __funnelshift_r(words[1], words[2], shift) & 0xffffu};
}

// Any thread. The factors are primes whose bits are well mixed.
DEVICE u32 hash_of(Key key) {
  return (key.first_four * 2654435761u + key.last_two * 2246822519u) >> (32 - HASH_BITS);
}

// All lanes of a warp. The distance of a match at this lane's position, or 0. Enters the position.
DEVICE u32 find_match(const u8* bytes, u32 count, u32 position, History& history) {
  const bool may_match = position > 0 && position + LAST_START < count;
  const Key key = may_match ? six_bytes_at(bytes, position) : Key{};
  u32& entry = history.positions[hash_of(key)];
  __syncwarp();  // the history is cleared, and has the window before, when it is read
  const u32 earlier = entry;
  __syncwarp();  // no lane finds a position of this window, which might lie behind its own
  if (!may_match) return 0;
  atomicMax(&entry, position);

  if (key.first_four == bytes[position - 1] * 0x01010101u) return 1;
  const Key other = six_bytes_at(bytes, earlier);
  return other.first_four == key.first_four && other.last_two == key.last_two ? position - earlier : 0;
}

// All lanes of a warp. The position behind a match.
DEVICE u32 end_of_match(const u8* bytes, u32 count, u32 start, u32 distance) {
  for (u32 first = start + SHORTEST_MATCH;; first += LANES) {
    const u32 position = first + lane();
    const bool goes_on = position + LAST_LITERALS < count && bytes[position] == bytes[position - distance];
    const u32 ends = __ballot_sync(ALL_LANES, !goes_on);
    if (ends) return first + __ffs(ends) - 1;
  }
}

// All lanes of a warp.
DEVICE void copy_bytes(const u8* source, u32 count, u8* target) {
#pragma unroll 1
  for (u32 i = lane(); i < count; i += LANES) target[i] = source[i];
}

// All lanes of a warp. Writes the lowest `count` bytes of a number, lowest first.
DEVICE void write_number(Output& output, u32 number, u32 count) {
  if (lane() < count) output.bytes[output.size + lane()] = u8(number >> 8 * lane());
  output.size += count;
}

// All lanes of a warp. Writes what the token has no room for, as bytes that add up to it.
DEVICE void write_rest_of_length(Output& output, u32 length) {
  if (length < LONG_LENGTH) return;
  const u32 rest = length - LONG_LENGTH;
  const u32 count = rest / 255 + 1;
#pragma unroll 1
  for (u32 i = lane(); i < count; i += LANES) output.bytes[output.size + i] = u8(min(rest - 255 * i, 255u));
  output.size += count;
}

// All lanes of a warp. Writes a sequence up to its match, which is `extra` longer than the shortest.
DEVICE void write_literals(Output& output, const u8* literals, u32 count, u32 extra) {
  write_number(output, min(count, LONG_LENGTH) << 4 | min(extra, LONG_LENGTH), 1);
  write_rest_of_length(output, count);
  copy_bytes(literals, count, output.bytes + output.size);
  output.size += count;
}

// All lanes of a warp. Returns the size of the output, which is at most count + count / 255 + 16.
DEVICE u32 encode_lz4(const u8* bytes, u32 count, History& history, u8* target) {
  for (u32 i = lane(); i < 1 << HASH_BITS; i += LANES) history.positions[i] = 0;

  Output output = {target, 0};
  u32 written = 0;  // how much of the input
  for (u32 window = 0; window + LAST_START < count; window = max(window + LANES, written)) {
    const u32 own_distance = find_match(bytes, count, window + lane(), history);
    u32 starts = __ballot_sync(ALL_LANES, own_distance != 0);
    while (starts) {
      const u32 start = window + __ffs(starts) - 1;
      const u32 distance = __shfl_sync(ALL_LANES, own_distance, start - window);
      const u32 end = end_of_match(bytes, count, start, distance);
      const u32 extra = end - start - SHORTEST_MATCH;
      write_literals(output, bytes + written, start - written, extra);
      write_number(output, distance, 2);
      write_rest_of_length(output, extra);
      written = end;
      starts &= __funnelshift_lc(0, ALL_LANES, end - window);  // those within the match are passed over
    }
  }
  write_literals(output, bytes + written, count - written, 0);
  return output.size;
}
