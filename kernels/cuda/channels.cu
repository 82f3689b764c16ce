// From the decoded parts of fields to the channels of a training sample: amounts, normalised and rounded.

constexpr u32 HALF_OVERFLOW = 0x477ff000u;  // the bits of 65520, the least float32 that rounds to infinity

// Written by kept.py.
struct Channel {
  Member member;
  u32 first_row;
  u32 is_normalised;
  float mean, deviation;
};

// Any thread. A channel's value at one column of the rows.
DEVICE float channel_value(const Channel& channel, u32* rows, u32 stride, u32 column) {
  float value = add_rows({rows + column, 0, stride}, channel.first_row, channel.member);
  const bool is_plain = channel.member.added == 1 && channel.member.subtracted == 0 &&
                        __float_as_uint(channel.member.least_zero) == SIGN;
  const u32 key = key_of(value);
  if (!is_plain && key >= key_of(channel.member.least_zero) && key < ZERO_KEY) value = 0;
  return channel.is_normalised ? divide(subtract(value, channel.mean), channel.deviation) : value;
}

// A thread for each of the `size` wanted points; blockIdx.y is the channel. The rows have `stride` columns,
// and `order` names those that are wanted, if `is_ordered`. `out` is float16 if `is_halved`, else float32.
KERNEL write_channels(const Channel* __restrict__ channels, u32* __restrict__ rows, u32 stride,
                      const u32* __restrict__ order, u32 is_ordered, u32 size, u32 is_halved,
                      void* __restrict__ out, u32* __restrict__ overflows) {
  const u32 i = blockIdx.x * THREADS + threadIdx.x;
  if (i >= size) return;
  const float value = channel_value(channels[blockIdx.y], rows, stride, is_ordered ? order[i] : i);
  const u64 index = u64(blockIdx.y) * size + i;
  if (!is_halved) {
    static_cast<u32*>(out)[index] = stored_bits(value);
    return;
  }
  static_cast<u16*>(out)[index] = halve(value);
  const u32 magnitude = __float_as_uint(value) & ~SIGN;
  if (magnitude >= HALF_OVERFLOW && magnitude < INFINITE_32) atomicMax(&overflows[blockIdx.y], 1u);
}
