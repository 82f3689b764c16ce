// A batch of fields as the host uploads it, and the numbers that go in and come out.
//
// The data sections of a batch lie end to end, exactly as in the file, followed by 128 spare bytes.
// They are a stream of bits, highest first, in which unsigned numbers of 0 to 32 bits follow each other
// with no regard to octets. A Field says where its parts begin in that stream and how they are packed.
//
// All fields of a batch have the same number of grid points, which are cut into tiles of TILE points.

constexpr u32 TILE = 2048;
constexpr u32 NO_BITMAP = 0xffffffffu;

// A field's status word only ever falls, so the lowest fault wins. The numbers are protocol.Fault's.
constexpr u32 SOUND = 0xffffffffu;
constexpr u32 FAULT_BITMAP = 1;
constexpr u32 FAULT_WIDTH = 3;
constexpr u32 FAULT_LENGTHS = 4;
constexpr u32 FAULT_SHORT = 5;

// A field's route says which kernels write its values. The host chooses it from the headers. A kernel
// that finds the field unfit for the fast path lowers it to GENERAL. The numbers are routes.Route's.
enum Route : u32 { GENERAL, FAST_EVEN, FAST_LISTED };

// Written by staging.py, in this order.
struct Field {
  double reference, binary_factor, decimal_factor;
  u64 references_at, widths_at, lengths_at, values_at, end_at;  // bit positions in the stream
  u64 first[2], minimum;                                        // of 5.3; otherwise 0
  u32 size;                                                     // how many values are packed
  u32 bitmap;                                                   // its index in the batch, or NO_BITMAP
  u32 bits;                                                     // of a value, or of a group's reference
  u32 groups;                                                   // 0 in 5.0
  u32 width_reference, width_bits;
  u32 length_reference, length_increment, last_length, length_bits;
  u32 missing_codes;     // how many of the highest codes mean "missing"
  u32 order;             // of spatial differencing
  u32 regular;           // whether every group but the last has REGULAR_LENGTH values
  u32 first_checkpoint;  // where its checkpoints begin among the batch's

  // For the fast path alone.
  u32 first_strip, first_listed_group, first_bookmark;  // as first_checkpoint
  u32 scales_in_float32;                                // whether that gives the same bits as float64
  float narrow_reference, narrow_factor;                // if so, the reference and the binary factor

  u32 holds_floats;  // whether it is 5.4, whose 32 bits are the value. Only parts.cu takes that
};
static_assert(sizeof(Field) == 176, "staging.py writes 176 bytes a field");

// Any thread. A word of the stream, with its first bit highest.
DEVICE u32 in_stream_order(u32 word) { return __byte_perm(word, 0, 0x0123); }

// Any thread. Reads two aligned words and puts them in the stream's order.
DEVICE u64 big_endian(const u32* words) {
  return u64(in_stream_order(words[0])) << 32 | in_stream_order(words[1]);
}

// Any thread. The number of `width` bits, 0 to 32, at a bit position. Reads at most 8 bytes from there.
DEVICE u32 read_bits(const u32* data, u64 position, u32 width) {
  const u32* words = data + position / 32;
  const u32 next_32_bits = __funnelshift_l(in_stream_order(words[1]), in_stream_order(words[0]), u32(position));
  return __funnelshift_lc(next_32_bits, 0, width);
}
