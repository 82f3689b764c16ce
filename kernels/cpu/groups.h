/* Unpacks groups with byte shuffles, in the same source for AVX2 and NEON.
 *
 * The including file defines `pad`, `unpack_vectors` and `unpack_32`.
 */

static void unpack(Bytes data, uint64_t bit, Coding coding, size_t n, uint32_t *y)
{
    enum { LOADED = 32 }; /* bytes that are loaded for 8 codes */
    size_t width = coding.width, done = 0;
    if (width == 0) {
        pad(y, round_up(n, 8), coding.marks ? coding.base : ABSENT);
        return;
    }
    if (width <= TWO_LOADS && bit / 8 + LOADED <= data.size) {
        size_t spare = data.size - LOADED - bit / 8;
        done = n / 8 * width <= spare ? n : spare / width * 8;
        if (coding.marks == NO_MARKS)
            unpack_vectors(data.at + bit / 8, bit % 8, coding, false, done, y);
        else
            unpack_vectors(data.at + bit / 8, bit % 8, coding, true, done, y);
    }
    if (done < n)
        portable_kernels.unpack(data, bit + done * width, coding, n - done, y + done);
}

/* Where a group is read from, or NULL if that is unsafe. Dry or masked regions often end a field with
 * thousands of groups of no width, for which any bytes will do. */
static inline const uint8_t *source_of(Bytes data, size_t first_byte, size_t last_byte, size_t width)
{
    static const uint8_t nothing[REACH];
    if (__builtin_expect(width <= ONE_LOAD && last_byte + REACH <= data.size, true))
        return data.at + first_byte;
    return width ? NULL : nothing;
}

/* Unpacks 32 values at a time however long the group is; the next group overwrites the excess. Most
 * groups thus take one turn of the inner loop, and its branch is predicted. */
SPECIALISED size_t unpack_each(const Table *table, size_t *index, uint64_t *position, size_t n,
                               uint32_t *restrict y, Hint hint, bool marked)
{
    const Bytes data = table->data;
    uint64_t bit = *position;
    size_t group = *index, done = 0;
    for (size_t count = table->count; group < count; group++) {
        size_t length = table->lengths[group], width = table->widths[group], i = 0;
        uint64_t end = bit + length * width;
        const uint8_t *at = source_of(data, bit / 8, end / 8, width);
        if (!at || done + length > n)
            break;
        Coding coding = marked ? coding_of(table, group) : (Coding){width, table->bases[group], NO_MARKS};
        do {
            prefetch(hint, (done + i) * HINT_BYTES);
            unpack_32(at + i / 8 * width, bit % 8, coding, marked, y + done + i);
        } while ((i += 32) < length);
        bit = end;
        done += length;
    }
    *position = bit;
    *index = group;
    return done;
}

/* JMA's groups: each has 32 values, and starts on a byte. */
static size_t unpack_regular(const Table *table, size_t *index, uint64_t *bit, size_t n, uint32_t *restrict y,
                             Hint hint)
{
    const Bytes data = table->data;
    size_t byte = *bit / 8, group = *index, done = 0;
    size_t whole = table->count - (table->lengths[table->count - 1] != JMA_GROUP);
    for (size_t end = least(whole, group + n / JMA_GROUP); group < end; group++, done += JMA_GROUP) {
        size_t width = table->widths[group];
        const uint8_t *at = source_of(data, byte, byte, width);
        if (!at)
            break;
        prefetch(at, 1024); /* a reduction reads more streams than the processor can follow */
        prefetch(hint, done * HINT_BYTES);
        unpack_32(at, 0, (Coding){width, table->bases[group], NO_MARKS}, false, y + done);
        byte += JMA_GROUP / 8 * width;
    }
    *bit += 8 * (byte - *bit / 8);
    *index = group;
    return done;
}

static size_t unpack_groups(const Table *table, size_t *index, uint64_t *bit, size_t n, uint32_t *y,
                            Hint hint)
{
    if (table->missing_management)
        return unpack_each(table, index, bit, n, y, hint, true);
    if (table->regular)
        return unpack_regular(table, index, bit, n, y, hint);
    return unpack_each(table, index, bit, n, y, hint, false);
}

