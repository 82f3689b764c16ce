// The members of an ensemble at one point: how they come from fields, and how they are put in order.
//
// The input is a row of float32 for each field. A thread owns one point, which is one column of all
// rows, so a warp always reads and writes consecutive addresses. Member m takes the place of field m.
//
// Members are held as keys: integers that compare as their values do. The cards that batch jobs rent
// run float64 at 1/32 of the rate or less, and a float32 comparison would flush subnormals.

constexpr u32 SIGN = 0x80000000u;
constexpr u32 INFINITE_32 = 0x7f800000u;
constexpr u32 ABSENT = 0xffffffffu;  // the key of NaN, above all others
constexpr u32 ZERO_KEY = SIGN;       // no member is -0.0
constexpr u32 MOST_SORTED = 32;      // the members that a thread can hold in registers

// The sum of some consecutive rows, less the sum of the next few. Written by quantities.py.
struct Member {
  u32 added, subtracted;  // how many rows
  float least_zero;       // results from here up to 0 become 0; it is -0.0 or less
};

struct Column {
  u32* rows;
  u32 members, stride;
};

// Any thread.
DEVICE u32& key_at(Column column, u32 row) { return column.rows[u64(row) * column.stride]; }

// Any thread.
DEVICE u32 key_of(float value) {
  const u32 bits = __float_as_uint(value);
  if ((bits & ~SIGN) > INFINITE_32) return ABSENT;
  return bits & SIGN ? ~bits : bits | SIGN;
}

// Any thread.
DEVICE float value_of(u32 key) { return __uint_as_float(key & SIGN ? key & ~SIGN : ~key); }

// Any thread. The bits to store for a value, with NumPy's NaN for any NaN.
DEVICE u32 stored_bits(float value) {
  const u32 bits = __float_as_uint(value);
  return (bits & ~SIGN) > INFINITE_32 ? NAN_32 : bits;
}

// Any thread. The sum of a member's rows in float64, rounded to float32. One difference needs no
// float64: to round it twice gives the same as to round it once.
DEVICE float add_rows(Column column, u32 first, Member member) {
  const auto field = [&](u32 row) { return __uint_as_float(key_at(column, first + row)); };
  if (member.added == 1 && member.subtracted == 0) return field(0);
  if (member.added == 1 && member.subtracted == 1) return subtract(field(0), field(1));
  double sum = 0;
#pragma unroll 1
  for (u32 row = 0; row < member.added + member.subtracted; ++row) {
    const double value = widen(field(row));
    sum += row < member.added ? value : -value;
  }
  return narrow(sum);
}

struct Summary {
  u32 count;            // of the members that are present
  u32 lowest, highest;  // of their keys
};

// Any thread. Turns the first rows of a column into the keys of its members.
DEVICE Summary combine_fields(Column column, const Member* members) {
  Summary summary = {0, ABSENT, 0};
  u32 first = 0;
#pragma unroll 1
  for (u32 index = 0; index < column.members; ++index) {
    const Member member = members[index];
    u32 key = key_of(add_rows(column, first, member));
    if (key >= key_of(member.least_zero) && key < ZERO_KEY) key = ZERO_KEY;
    key_at(column, index) = key;
    first += member.added + member.subtracted;
    if (key == ABSENT) continue;
    summary = {summary.count + 1, min(summary.lowest, key), max(summary.highest, key)};
  }
  return summary;
}

// Any thread. Calls `visit` with the key of each member that is present, in order.
template <typename Visit>
DEVICE void for_present(Column column, Visit visit) {
#pragma unroll 4
  for (u32 member = 0; member < column.members; ++member) {
    const u32 key = key_at(column, member);
    if (key != ABSENT) visit(key);
  }
}

// Any thread. Sorts up to MOST_SORTED members, by a bitonic network in registers.
DEVICE void sort_members(Column column) {
  // They are read backwards. Otherwise the compiler keeps every address for the stores, and spills.
  u32 keys[MOST_SORTED];
#pragma unroll
  for (u32 i = 0; i < MOST_SORTED; ++i) {
    const int member = int(column.members - 1 - i);
    keys[i] = member >= 0 ? key_at(column, member) : ABSENT;
  }
#pragma unroll
  for (u32 merged = 2; merged <= MOST_SORTED; merged *= 2) {
#pragma unroll
    for (u32 distance = MOST_SORTED / 2; distance > 0; distance /= 2) {
#pragma unroll
      for (u32 i = 0; i < MOST_SORTED; ++i) {
        if (distance >= merged || (i & distance)) continue;
        const u32 low = min(keys[i], keys[i + distance]);
        const u32 high = max(keys[i], keys[i + distance]);
        const bool descends = i & merged;
        keys[i] = descends ? high : low;
        keys[i + distance] = descends ? low : high;
      }
    }
  }
#pragma unroll
  for (u32 i = 0; i < MOST_SORTED; ++i) {
    if (i == column.members) break;
    key_at(column, i) = keys[i];
  }
}

// Any thread. The key that sorting would put at `rank`, for any number of members. It narrows the range
// between two members to half of its keys at most, so it takes 32 rounds at the worst.
DEVICE u32 bisect_members(Column column, Summary summary, u32 rank) {
  u32 low = summary.lowest;
  u32 high = summary.highest;
  while (low < high) {
    const u32 middle = low + (high - low) / 2;
    u32 nearest_below = low;
    u32 nearest_above = high;
    u32 below = 0;
    for_present(column, [&](u32 key) {
      if (key <= middle) {
        ++below;
        nearest_below = max(nearest_below, key);
      } else {
        nearest_above = min(nearest_above, key);
      }
    });
    if (below > rank) {
      high = nearest_below;
    } else {
      low = nearest_above;
    }
  }
  return low;
}
