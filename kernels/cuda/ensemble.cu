// Ensemble statistics, as statistics.py defines them, operation for operation.
//
// The input is a row of float32 for each decoded field. A member is the sum of some consecutive rows
// less the sum of the next few, and is absent at a point where that is NaN. A thread owns one point,
// which is one column of every array, so a warp always reads and writes consecutive addresses. It
// keeps no array of its own, so the number of members has no limit.

// The numbers are statistics.Kind's.
enum Kind : u32 { COUNT, MEAN, SPREAD, MINIMUM, MAXIMUM, PERCENTILE, GE, GT, LE, LT };

// Both are written by staging.py.
struct Member {
  u32 added, subtracted;  // how many rows
  double tolerance;
};

struct Statistic {
  u64 kind;
  double parameter;  // a threshold, or a percentile as a fraction
};

// The members' values at one point.
struct Column {
  const float* values;
  u32 members, stride;
};

struct Summary {
  u32 count;
  double sum, lowest, highest;
};

// Any thread. Calls `visit` with each member that is present, in order.
template <typename Visit>
DEVICE void for_present(Column column, Visit visit) {
  for (u32 member = 0; member < column.members; ++member) {
    const double value = widen(column.values[u64(member) * column.stride]);
    if (value == value) visit(value);
  }
}

// Any thread. Works out each member from the rows of its fields.
DEVICE void combine_fields(const float* fields, const Member* members, u32 count, u32 stride, float* values) {
  for (u32 index = 0; index < count; ++index) {
    const Member member = members[index];
    double sum = 0;
    for (u32 row = 0; row < member.added; ++row, fields += stride) sum += widen(*fields);
    for (u32 row = 0; row < member.subtracted; ++row, fields += stride) sum -= widen(*fields);
    const double rounded = widen(narrow(sum));
    values[u64(index) * stride] = narrow(rounded >= -member.tolerance && rounded < 0 ? 0 : rounded);
  }
}

// Any thread.
DEVICE Summary summarise(Column column) {
  Summary summary = {};
  for_present(column, [&](double value) {
    if (summary.count == 0 || value < summary.lowest) summary.lowest = value;
    if (summary.count == 0 || value > summary.highest) summary.highest = value;
    summary.sum += value;
    ++summary.count;
  });
  return summary;
}

// Any thread. A number from `low` up to but not including `high`, with half the float32 between on each
// side. Counting floats, not measuring the distance, bounds a bisection at 32 steps whatever the values.
DEVICE double halfway(double low, double high) {
  constexpr u32 SIGN = 0x80000000u;
  const auto place = [](double value) {
    const u32 bits = __float_as_uint(narrow(value));
    return bits & SIGN ? SIGN - (bits ^ SIGN) : SIGN + bits;
  };
  const u32 middle = place(low) + (place(high) - place(low)) / 2;
  return widen(__uint_as_float(middle < SIGN ? SIGN | (SIGN - middle) : middle - SIGN));
}

// Any thread. The member that sorting would put at `rank`, by bisection between two members.
DEVICE double member_at(Column column, Summary summary, u32 rank) {
  double low = summary.lowest, high = summary.highest;
  while (low < high) {
    const double middle = halfway(low, high);
    double nearest_below = low, nearest_above = high;
    u32 below = 0;
    for_present(column, [&](double value) {
      below += value <= middle;
      if (value <= middle && value > nearest_below) nearest_below = value;
      if (value > middle && value < nearest_above) nearest_above = value;
    });
    if (below > rank) {
      high = nearest_below;
    } else {
      low = nearest_above;
    }
  }
  return low;
}

// Any thread.
DEVICE double percentile(Column column, Summary summary, double fraction) {
  const double rank = (summary.count - 1) * fraction;
  const u32 whole = u32(rank);
  const double below = member_at(column, summary, whole);
  const double above = rank > whole ? member_at(column, summary, whole + 1) : below;
  return below + (above - below) * (rank - whole);
}

// Any thread. A second pass, because sea-level pressure varies in its sixth digit.
DEVICE double spread(Column column, Summary summary) {
  const double mean = summary.sum / summary.count;
  double squares = 0;
  for_present(column, [&](double value) {
    const double square = (value - mean) * (value - mean);
    if (square == square) squares += square;  // as NumPy's nansum, where a member is infinite
  });
  return sqrt(squares / summary.count);
}

// Any thread.
DEVICE double share(Column column, Summary summary, u64 kind, double threshold) {
  u32 count = 0;
  for_present(column, [&](double value) {
    const bool beyond = kind == GE || kind == GT ? value > threshold : value < threshold;
    count += beyond || (value == threshold && (kind == GE || kind == LE));
  });
  return double(count) / summary.count;
}

// Any thread, where at least one member is present.
DEVICE double evaluate(Column column, Summary summary, Statistic statistic) {
  switch (statistic.kind) {
    case COUNT: return summary.count;
    case MEAN: return summary.sum / summary.count;
    case SPREAD: return spread(column, summary);
    case MINIMUM: return summary.lowest;
    case MAXIMUM: return summary.highest;
    case PERCENTILE: return percentile(column, summary, statistic.parameter);
    default: return share(column, summary, statistic.kind, statistic.parameter);
  }
}

// A thread for each of `count` points. The rows of `fields` and of `values`, which is scratch for the
// members, are `stride` apart. `out` has rows of `points`, and is written from `first_point` on.
KERNEL reduce_members(const float* __restrict__ fields, const Member* __restrict__ members, u32 member_count,
                      const Statistic* __restrict__ statistics, u32 statistic_count, u32 count, u32 stride,
                      float* values, u32 first_point, u32 points, float* __restrict__ out) {
  const u32 point = blockIdx.x * THREADS + threadIdx.x;
  if (point >= count) return;
  combine_fields(fields + point, members, member_count, stride, values + point);
  const Column column = {values + point, member_count, stride};
  const Summary summary = summarise(column);
  for (u32 index = 0; index < statistic_count; ++index) {
    const Statistic statistic = statistics[index];
    const u64 bits = summary.count ? u64(__double_as_longlong(evaluate(column, summary, statistic))) : NAN_64;
    store(out + u64(index) * points + first_point + point, bits);
  }
}
