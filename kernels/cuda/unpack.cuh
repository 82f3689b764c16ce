// Unpacks the values of one tile into shared memory.
//
// In simple packing (5.0), value v is the number of `bits` bits at v * bits. In complex packing (5.2,
// 5.3) it is its group's reference plus a number of the group's width. With missing-value management,
// the highest one or two codes of that width mean "missing"; a group of no width is missing as a whole
// if its reference is such a code.
//
// Neighbouring threads unpack neighbouring values, so a warp reads one unbroken run of words.

constexpr u64 MISSING = ~0ull;     // an unpacked value has at most 33 bits
constexpr u32 CELLS_PER_GAP = 16;  // one row of shared-memory banks

// The packed values that belong to a tile's points.
struct Span {
  u32 first, count;
};

// The values of a tile, and THREADS consecutive groups of the table.
struct Unpacked {
  u64 cells[TILE + TILE / CELLS_PER_GAP];
  u64 group_at[THREADS];
  u32 group_first[THREADS];
  u32 group_width[THREADS];
  u32 group_reference[THREADS];
};

// Any thread. Value i of the tile. The gaps spread threads over the banks when each walks its own run.
DEVICE u64& cell(Unpacked& tile, u32 i) { return tile.cells[i + i / CELLS_PER_GAP]; }

// Any thread.
DEVICE Span span_of(const Field& field, const u32* ranks, u32 tile, u32 points) {
  if (field.bitmap == NO_BITMAP) return {tile * TILE, min(TILE, points - tile * TILE)};
  ranks += first_rank(field.bitmap, points) + tile;
  return {ranks[0], ranks[1] - ranks[0]};
}

// All lanes of a warp. Fills the warp's slots of the table from a chunk, if that begins before `end`.
DEVICE void expand_chunk(const Field& field, const u32* data, const Extent* checkpoints, u32 chunk, u32 end,
                         Unpacked& tile) {
  if (chunk >= ceil_div(field.groups, LANES) || checkpoints[chunk].values >= end) {
    tile.group_first[threadIdx.x] = end;  // no search for a value of the tile ends here
    return;
  }
  const u32 index = chunk * LANES + lane();
  const Group group = read_group(field, data, index);
  const Extent own = extent_of(group);
  const Extent through = checkpoints[chunk] + warp_sum_through(own);
  tile.group_first[threadIdx.x] = u32(through.values - own.values);
  if (index >= field.groups) return;
  tile.group_at[threadIdx.x] = field.values_at + through.bits - own.bits;
  tile.group_width[threadIdx.x] = u32(group.width);
  tile.group_reference[threadIdx.x] =
      read_bits(data, field.references_at + u64(index) * field.bits, field.bits);
}

// Any thread. A value of the group in a slot of the table, or MISSING.
DEVICE u64 read_value(const Field& field, const u32* data, const Unpacked& tile, u32 slot, u32 value) {
  const u32 width = tile.group_width[slot];
  const u64 reference = tile.group_reference[slot];
  const u64 code = read_bits(data, tile.group_at[slot] + u64(value - tile.group_first[slot]) * width, width);
  const u64 headroom = width ? (1ull << width) - code : (1ull << field.bits) - reference;
  return headroom > field.missing_codes ? reference + code : MISSING;
}

// All threads of a block. Each round takes THREADS groups; one is enough unless groups are very short.
DEVICE void unpack_groups(const Field& field, const u32* data, const Extent* checkpoints, Span span,
                          Unpacked& tile) {
  const u32 chunks = ceil_div(field.groups, LANES);
  const u32 end = span.first + span.count;
  const auto regular_group = [&](u32 value) { return min(value / REGULAR_LENGTH, field.groups - 1); };
  const auto chunk_first = [&](u32 chunk) { return u32(checkpoints[chunk].values); };
  const auto slot_first = [&](u32 slot) { return tile.group_first[slot]; };

  u32 chunk =
      field.regular ? regular_group(span.first) / LANES : last_at_most(span.first, chunks, chunk_first);
  for (u32 done = 0; done < span.count; chunk += WARPS) {
    expand_chunk(field, data, checkpoints, chunk + warp(), end, tile);
    __syncthreads();  // the table is whole before any thread looks into it

    const u32 covered = min(end, chunk_first(min(chunk + WARPS, chunks))) - span.first;
    for (u32 i = done + threadIdx.x; i < covered; i += THREADS) {
      const u32 value = span.first + i;
      // Of the groups that begin at or before a value, the last is the one that is not empty.
      const u32 slot =
          field.regular ? regular_group(value) - chunk * LANES : last_at_most(value, THREADS, slot_first);
      cell(tile, i) = read_value(field, data, tile, slot, value);
    }
    done = covered;
    __syncthreads();  // the table is read before the next round writes it; the caller may read any cell
  }
}

// All threads of a block. Afterwards any of them may read cells 0 to span.count - 1.
DEVICE void unpack(const Field& field, const u32* data, const Extent* checkpoints, Span span,
                   Unpacked& tile) {
  if (field.groups) return unpack_groups(field, data, checkpoints + field.first_checkpoint, span, tile);
  for (u32 i = threadIdx.x; i < span.count; i += THREADS) {
    cell(tile, i) = read_bits(data, field.values_at + u64(span.first + i) * field.bits, field.bits);
  }
  __syncthreads();  // the caller may read any cell
}
