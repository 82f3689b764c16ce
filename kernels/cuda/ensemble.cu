// Amounts over a window, and ensemble statistics as statistics.py defines them, rounding for rounding.
//
// Float64 is used where the definition rounds in it: four operations a member for mean and spread,
// their divisions, and the interpolation of a percentile. All else works on keys (members.cuh).

// The numbers are statistics.Kind's.
enum Kind : u32 { COUNT, MEAN, SPREAD, MINIMUM, MAXIMUM, PERCENTILE, GE, GT, LE, LT };

// Both are written by quantities.py.
struct Statistic {
  Kind kind;
  float threshold;  // never -0.0
  double fraction;  // of a percentile
};

// Some statistics of some members, or without statistics one member as it is.
struct Quantity {
  u32 first_field, first_member, first_statistic, first_result;  // among those of the launch
  u32 members, statistics;
  u32 kinds;     // a bit for each Kind that it has
  u32 is_plain;  // whether it is one field, which stays as it is
};

// Any thread. A finite member plus an addend, in one float64 operation and with no conversion. Moved to
// their places in a float64, the bits of a float32 are its value times 2^-896, even if it is subnormal.
DEVICE double add_member(u32 key, double addend) {
  const u32 bits = __float_as_uint(value_of(key));
  const u64 moved = u64(bits & SIGN) << 32 | u64(bits & ~SIGN) << 29;
  return __fma_rn(__longlong_as_double(i64(moved)), 0x1p896, addend);
}

struct Moments {
  float mean, spread;
};

// Any thread, where at least one member is present.
DEVICE Moments moments_of(Column column, Summary summary, bool wants_spread) {
  const bool is_unbounded_below = __float_as_uint(value_of(summary.lowest)) == (SIGN | INFINITE_32);
  const bool is_unbounded_above = __float_as_uint(value_of(summary.highest)) == INFINITE_32;
  if (is_unbounded_below || is_unbounded_above) {
    // The definition leaves out deviations that are NaN. All are, unless a member is finite and the mean
    // is not NaN.
    const bool are_all_nan = summary.lowest == summary.highest || (is_unbounded_below && is_unbounded_above);
    const float mean = add(value_of(summary.lowest), value_of(summary.highest));
    return {mean, __uint_as_float(are_all_nan ? 0 : INFINITE_32)};
  }

  double sum = 0;
  for_present(column, [&](u32 key) { sum = add_member(key, sum); });
  const double mean = sum / summary.count;
  if (!wants_spread) return {narrow(mean), 0};

  // A second pass, because sea-level pressure varies in its sixth digit.
  double squares = 0;
  for_present(column, [&](u32 key) {
    const double deviation = add_member(key, -mean);
    squares += deviation * deviation;
  });
  return {narrow(mean), narrow(sqrt(squares / summary.count))};
}

// Any thread. Up to MOST_SORTED members must have been sorted.
DEVICE float percentile(Column column, Summary summary, double fraction) {
  const auto member_at = [&](u32 rank) {
    const bool is_sorted = column.members <= MOST_SORTED;
    return widen(value_of(is_sorted ? key_at(column, rank) : bisect_members(column, summary, rank)));
  };
  const double rank = (summary.count - 1) * fraction;
  const u32 whole = u32(rank);
  const double weight = rank - whole;
  const double below = member_at(whole);
  const double above = __double_as_longlong(weight) ? member_at(whole + 1) : below;
  return narrow(below + (above - below) * weight);
}

// Any thread. To divide two float32 in float64 first would give the same bits.
DEVICE float share_beyond(Column column, Summary summary, Kind kind, float threshold) {
  const u32 limit = key_of(threshold);
  if (limit == ABSENT) return 0;
  const bool counts_above = kind == GE || kind == GT;
  const bool counts_equal = kind == GE || kind == LE;
  u32 count = 0;
  for_present(column, [&](u32 key) { count += key == limit ? counts_equal : (key > limit) == counts_above; });
  return divide(float(count), float(summary.count));
}

// Any thread, where at least one member is present.
DEVICE float evaluate(Column column, Summary summary, Moments moments, Statistic statistic) {
  if (statistic.kind == COUNT) return float(summary.count);
  if (statistic.kind == MEAN) return moments.mean;
  if (statistic.kind == SPREAD) return moments.spread;
  if (statistic.kind == MINIMUM) return value_of(summary.lowest);
  if (statistic.kind == MAXIMUM) return value_of(summary.highest);
  if (statistic.kind == PERCENTILE) return percentile(column, summary, statistic.fraction);
  return share_beyond(column, summary, statistic.kind, statistic.threshold);
}

// A thread for each of `size` points; blockIdx.y is the quantity. It uses up the rows of `fields`.
KERNEL reduce_members(const Quantity* __restrict__ quantities, const Member* __restrict__ members,
                      const Statistic* __restrict__ statistics, u32 size, u32* fields,
                      u32* __restrict__ results) {
  const u32 point = blockIdx.x * THREADS + threadIdx.x;
  if (point >= size) return;
  const Quantity& quantity = quantities[blockIdx.y];
  const Column column = {fields + u64(quantity.first_field) * size + point, quantity.members, size};
  results += u64(quantity.first_result) * size + point;
  if (quantity.is_plain) {
    *results = key_at(column, 0);
    return;
  }

  const Summary summary = combine_fields(column, members + quantity.first_member);
  if (quantity.statistics == 0) *results = summary.count ? __float_as_uint(value_of(summary.lowest)) : NAN_32;

  // The sums come before the sort, as their last bits depend on the order of the members.
  const auto wants = [&](Kind kind) { return summary.count && (quantity.kinds >> kind & 1); };
  Moments moments = {};
  if (wants(MEAN) || wants(SPREAD)) moments = moments_of(column, summary, wants(SPREAD));
  if (wants(PERCENTILE) && column.members <= MOST_SORTED) sort_members(column);
#pragma unroll 1
  for (u32 index = 0; index < quantity.statistics; ++index) {
    const Statistic statistic = statistics[quantity.first_statistic + index];
    u32& result = results[u64(index) * size];
    result = summary.count ? stored_bits(evaluate(column, summary, moments, statistic)) : NAN_32;
  }
}
