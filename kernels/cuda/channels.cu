// From the decoded rows of a job (jobs.cuh) to the channels of a training sample: amounts, normalised and rounded.

constexpr u32 HALF_OVERFLOW = 0x477ff000u;  // the bits of 65520, the least float32 that rounds to infinity
constexpr u32 POINTS_A_THREAD = 16;         // which share the cost of reading the job

// Written by kept.py.
struct Channel {
  Member member;
  u32 first_row;
};

// What becomes of a channel's values. Written by jobs.py.
struct Finishing {
  u32 is_normalised;
  float mean, deviation;
  u32 is_halved;  // to float16
  u32 flag;       // which word of `overflows` is set if float16 cannot hold a finite value
};

// Any thread. A channel's value at one column of the rows.
DEVICE float amount_at(const Channel& channel, u32* rows, u32 row_length, u32 column) {
  const float value = add_rows({rows + column, 0, row_length}, channel.first_row, channel.member);
  const u32 key = key_of(value);
  return key >= key_of(channel.member.least_zero) && key < ZERO_KEY ? 0 : value;
}

// Any thread. Stores what `change` makes of its POINTS_A_THREAD values, which lie THREADS apart.
template <typename Change>
DEVICE void copy_own_points(const u32* __restrict__ from, u32* __restrict__ to, Change change) {
#pragma unroll
  for (u32 i = 0; i < POINTS_A_THREAD * THREADS; i += THREADS) to[i] = stored_bits(change(__uint_as_float(from[i])));
}

// A thread for each POINTS_A_THREAD wanted points of each job; blockIdx.y is the channel.
KERNEL write_channels(const u8* __restrict__ table, u32 jobs, u32 shift, u32* __restrict__ rows,
                      u32* __restrict__ overflows) {
  const Job& job = job_of_block(table, jobs, shift);
  const u32 first = block_in_job(shift) * POINTS_A_THREAD * THREADS + threadIdx.x;
  const u32 size = job.size;
  if (blockIdx.y >= job.resident.channel_count || first >= size) return;

  Channel channel = {{1, 0, __uint_as_float(SIGN)}, blockIdx.y};
  if (job.resident.channels) channel = at_address<const Channel>(table, job.resident.channels)[blockIdx.y];
  const Member member = channel.member;
  const bool is_plain = member.added == 1 && member.subtracted == 0 && __float_as_uint(member.least_zero) == SIGN;
  Finishing finishing = {};
  if (job.finishings) finishing = reinterpret_cast<const Finishing*>(table + job.finishings)[blockIdx.y];
  const u32 row_length = job.row_length;
  const u32* order = job.order ? reinterpret_cast<const u32*>(table + job.order) : nullptr;
  rows += job.first_row;
  const u32* own_row = rows + u64(channel.first_row) * row_length;
  // The channels are derived from `overflows`, so that the compiler may load all rows before it stores any.
  u32* singles = at_address<u32>(overflows, job.out) + u64(blockIdx.y) * size;
  u16* halves = at_address<u16>(overflows, job.out) + u64(blockIdx.y) * size;

  // Most channels are one field in the order of its rows, so those get loops without a branch.
  if (is_plain && !order && !finishing.is_halved && first + (POINTS_A_THREAD - 1) * THREADS < size) {
    const auto normalised = [&](float value) { return divide(subtract(value, finishing.mean), finishing.deviation); };
    if (finishing.is_normalised) {
      copy_own_points(own_row + first, singles + first, normalised);
    } else {
      copy_own_points(own_row + first, singles + first, [](float value) { return value; });
    }
    return;
  }

  bool overflowed = false;
  const u32 end = min(size, first + POINTS_A_THREAD * THREADS);
#pragma unroll 1
  for (u32 i = first; i < end; i += THREADS) {
    const u32 column = order ? order[i] : i;
    float value = is_plain ? __uint_as_float(own_row[column]) : amount_at(channel, rows, row_length, column);
    if (finishing.is_normalised) value = divide(subtract(value, finishing.mean), finishing.deviation);
    if (finishing.is_halved) {
      halves[i] = halve(value);
      const u32 magnitude = __float_as_uint(value) & ~SIGN;
      overflowed |= magnitude >= HALF_OVERFLOW && magnitude < INFINITE_32;
    } else {
      singles[i] = stored_bits(value);
    }
  }
  if (overflowed) atomicMax(&overflows[finishing.flag], 1u);
}
