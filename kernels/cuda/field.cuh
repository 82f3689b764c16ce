// A batch of fields as the host uploads it, and the numbers that go in and come out.
//
// The data sections of a batch lie end to end, exactly as in the file, followed by 8 spare bytes. They
// are a stream of bits, highest first, in which unsigned numbers of 0 to 32 bits follow each other with
// no regard to octets. A Field says where its parts begin in that stream and how they are packed.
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
};
static_assert(sizeof(Field) == 144, "staging.py writes 144 bytes a field");

// Any thread. Reads two aligned words and puts them in the stream's order.
DEVICE u64 big_endian(const u32* words) {
  return u64(__byte_perm(words[0], 0, 0x0123)) << 32 | __byte_perm(words[1], 0, 0x0123);
}

// Any thread. The number of `width` bits, 0 to 32, at a bit position. Reads at most 8 bytes from there.
DEVICE u32 read_bits(const u32* data, u64 position, u32 width) {
  const u64 next_32_bits = big_endian(data + position / 32) << position % 32 >> 32;
  return u32(next_32_bits >> (32 - width));
}

// CuPy compiles with -ftz=true, which flushes float32 subnormals to zero, in casts too. So all
// arithmetic is in float64, and the two conversions are spelt as the instructions that do not flush.
// Any thread.
#ifdef __CUDA_ARCH__
DEVICE float narrow(double value) {
  float result;
  asm("cvt.rn.f32.f64 %0, %1;" : "=f"(result) : "d"(value));
  return result;
}

DEVICE double widen(float value) {
  double result;
  asm("cvt.f64.f32 %0, %1;" : "=d"(result) : "f"(value));
  return result;
}
#else
DEVICE float narrow(double value) { return float(value); }
DEVICE double widen(float value) { return value; }
#endif

// NumPy's NaN. What a conversion makes of a NaN is up to the device, so these are stored as they are.
constexpr u64 NAN_64 = 0x7ff8000000000000ull;
constexpr u32 NAN_32 = 0x7fc00000u;

// Any thread. Stores the float64 that has these bits.
DEVICE void store(double* place, u64 bits) { *place = __longlong_as_double(i64(bits)); }
DEVICE void store(float* place, u64 bits) {
  *place = bits == NAN_64 ? __uint_as_float(NAN_32) : narrow(__longlong_as_double(i64(bits)));
}
