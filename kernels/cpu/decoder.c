/* Decodes one block: unpack, drop the missing, sum, scale, and put back the missing.
 *
 * X is defined modulo 2^64, but the kernels work modulo 2^32, and check that each X they get lies in
 * [0, 2^24). That proves them right, by induction: if the sums so far are true and below 2^25 and
 * |Y| < 2^30, the next true X lies within 2^31 of zero, so it is the one that the kernel got. A block that
 * fails the check is decoded again, a value at a time in 64 bits.
 */
#include "decoder.h"

enum { FEW_VALUES = 8 }; /* fewer are quicker one at a time, as around a site */

/* The next values that share a group: at most n of them, and none if the group is empty. */
typedef struct {
    uint64_t bit;
    Coding coding;
    size_t n;
} Piece;

static inline Piece next_piece(Decoder *decoder, size_t index, size_t n)
{
    Cursor *cursor = &decoder->cursor;
    uint32_t length = decoder->table.lengths[index];
    Piece piece = {cursor->bit, coding_of(&decoder->table, index), least(n, length - cursor->used)};
    cursor->bit += (uint64_t)piece.n * piece.coding.width;
    cursor->used += (uint32_t)piece.n;
    if (cursor->used == length) {
        cursor->group++;
        cursor->used = 0;
    }
    return piece;
}

/* The definition, for any field. Writes exactly n items. */
static void decode_wide(Decoder *decoder, size_t n, void *out)
{
    const Scaling scaling = decoder->scaling;
    Cursor *cursor = &decoder->cursor;
    unsigned order = decoder->groups.order;
    for (size_t done = 0; done < n;) {
        Piece piece = next_piece(decoder, load_group(decoder), n - done);
        uint32_t reference = piece.coding.base - decoder->table.minimum;
        for (size_t i = 0; i < piece.n; i++, piece.bit += piece.coding.width) {
            uint32_t code = read_bits(decoder->field->data, piece.bit, piece.coding.width);
            double value = NAN;
            if (code < piece.coding.marks) {
                int64_t y = cursor->seeded < order ? decoder->seeds[cursor->seeded++]
                                                   : decoder->minimum + reference + code;
                if (order)
                    y = (int64_t)(cursor->x += order == 2 ? cursor->slope += (uint64_t)y : (uint64_t)y);
                value = scaled((double)y, &scaling);
            }
            store(out, done++, item_size_of(&scaling), value);
        }
    }
}

/* Unpacks n values, and keeps the Y of those present. Returns how many they are; if not n, `present` marks
 * them. Writes up to n + 32 items of y. */
static size_t next_differences(Decoder *decoder, size_t n, uint32_t *y, uint8_t *present, Hint hint)
{
    const Kernels *kernels = decoder->kernels;
    const Table *table = &decoder->table;
    Cursor *cursor = &decoder->cursor;
    for (size_t done = 0; done < n;) {
        size_t index = load_group(decoder);
        if (cursor->used == 0) {
            done += kernels->unpack_groups(table, &index, &cursor->bit, n - done, y + done,
                                           hint_after(hint, done));
            cursor->group = table->first + (uint32_t)index;
        }
        if (done < n && index < table->count) {
            Piece piece = next_piece(decoder, index, n - done);
            kernels->unpack(table->data, piece.bit, piece.coding, piece.n, y + done);
            done += piece.n;
        }
    }
    if (table->missing_management)
        n = kernels->compact(y, n, present);
    for (size_t i = 0; i < n && cursor->seeded < decoder->groups.order; i++)
        y[i] = (uint32_t)decoder->seeds[cursor->seeded++];
    return n;
}

static Sums sums_of(const Decoder *decoder)
{
    return (Sums){(uint32_t)decoder->cursor.x, (uint32_t)decoder->cursor.slope, decoder->groups.order};
}

static void set_sums(Cursor *cursor, Sums sums)
{
    cursor->x = (uint64_t)(int32_t)sums.x;
    cursor->slope = (uint64_t)(int32_t)sums.slope;
}

/* Writes exactly n items, or returns false with them and the cursor undefined. */
static bool decode_narrow(Decoder *decoder, size_t n, void *out, Hint hint)
{
    const Kernels *kernels = decoder->kernels;
    Cursor *cursor = &decoder->cursor;
    const uint64_t limit = 1 << NARROW_BITS;
    if (!decoder->narrow || cursor->x >= limit || cursor->slope + limit >= 2 * limit)
        return false;

    ALIGNED uint32_t room[ROOM];
    uint8_t present[BLOCK / 8];
    Values values;
    uint32_t *y = room + cursor->used % 8; /* so that JMA's groups are stored aligned */
    size_t kept = next_differences(decoder, n, y, present, hint);
    Sums sums = sums_of(decoder);
    void *dense = kept == n ? out : &values;
    if (!kernels->integrate(y, kept, &sums, &decoder->scaling, dense, hint_after(hint, n)))
        return false;
    set_sums(cursor, sums);
    if (kept < n)
        kernels->expand(present, n, &values, item_size_of(&decoder->scaling), out);
    return true;
}

/* Template 5.4. Writes exactly n items. */
static void next_floats(Decoder *decoder, size_t n, void *out)
{
    const Field *field = decoder->field;
    for (size_t i = 0; i < n; i++, decoder->cursor.bit += field->bits) {
        double value;
        if (field->bits == 64) {
            uint64_t word = load_word(field->data.at + decoder->cursor.bit / 8);
            memcpy(&value, &word, sizeof value);
        } else {
            uint32_t word = read_bits(field->data, decoder->cursor.bit, 32);
            float single;
            memcpy(&single, &word, sizeof single);
            value = single;
        }
        store(out, i, item_size_of(&decoder->scaling), value);
    }
}

/* Simple packing with 16 bits, as in ERA5. Its one group holds all values. */
static bool has_plain_shorts(const Decoder *decoder)
{
    const Field *field = decoder->field;
    return field->template == SIMPLE && field->bits == 16 && decoder->scaling.precision == SINGLE;
}

void next_values(Decoder *decoder, size_t n, void *out, Hint hint)
{
    if (decoder->form == CONSTANT) {
        decoder->kernels->fill(decoder->scaling.reference, n, item_size_of(&decoder->scaling), out);
    } else if (decoder->form == RUNS) {
        next_runs(decoder, n, out);
    } else if (decoder->form == FLOATS) {
        next_floats(decoder, n, out);
    } else if (decoder->form == STREAM) {
        next_of_stream(decoder, n, out, hint);
    } else if (n && has_plain_shorts(decoder)) {
        Piece piece = next_piece(decoder, load_group(decoder), n);
        decoder->kernels->scale_shorts(decoder->field->data.at + piece.bit / 8, n, &decoder->scaling, out);
    } else {
        Cursor start = decoder->cursor;
        if (n < FEW_VALUES || !decode_narrow(decoder, n, out, hint)) {
            decoder->cursor = start;
            decode_wide(decoder, n, out);
        }
    }
}

/* Advances the running sums over n values, at most a block. */
static void skim_block(Decoder *decoder, size_t n)
{
    Values values;
    if (!decoder->narrow) {
        decode_wide(decoder, n, &values);
        return;
    }
    ALIGNED uint32_t room[ROOM];
    uint8_t present[BLOCK / 8];
    Cursor *cursor = &decoder->cursor;
    uint32_t *y = room + cursor->used % 8;
    size_t kept = next_differences(decoder, n, y, present, decoder); /* nothing needs prefetching */
    Moments moments = decoder->kernels->skim(y, kept);
    if (decoder->groups.order == 1) {
        cursor->x += (uint64_t)moments.sum;
    } else {
        cursor->x += cursor->slope * kept + (uint64_t)moments.sum_of_sums;
        cursor->slope += (uint64_t)moments.sum;
    }
}

void skip_values(Decoder *decoder, size_t n)
{
    if (decoder->form == RUNS) {
        skip_runs(decoder, n);
    } else if (decoder->form == STREAM) {
        skip_in_stream(decoder, n);
    } else if (decoder->form == FLOATS) {
        decoder->cursor.bit += (uint64_t)n * decoder->field->bits;
    } else if (decoder->form == GROUPED && decoder->groups.order == 0) {
        while (n)
            n -= next_piece(decoder, load_group(decoder), n).n;
    } else if (decoder->form == GROUPED) {
        for (size_t done = 0; done < n; done += BLOCK)
            skim_block(decoder, least(BLOCK, n - done));
    }
}
