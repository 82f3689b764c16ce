/* Checks a field before any value is decoded, and reads its group table. */
#include <stdlib.h>

#include "decoder.h"

enum { SMALL_BITS = 28 };

bool within_limits(const Field *field)
{
    const Groups *groups = &field->groups;
    bool is_floats = field->template == IEEE && (field->bits == 32 || field->bits == 64);
    bool known = field->template == SIMPLE || field->template == COMPLEX || field->template == DIFFERENCED ||
                 field->template == CCSDS || (field->template == RUN_LENGTH && field->bits <= 16) || is_floats;
    bool scales = isfinite(field->reference) && labs(field->binary_scale) <= MAX_BINARY_SCALE &&
                  labs(field->decimal_scale) <= MAX_DECIMAL_SCALE;
    bool widths = (field->bits <= MAX_BITS || is_floats) && groups->width_bits <= MAX_BITS &&
                  groups->length_bits <= MAX_BITS;
    bool table = groups->number <= (uint64_t)field->size + 1 && groups->length_increment <= UINT8_MAX;
    bool codes = groups->missing_management <= 2 && groups->order <= 2 && groups->descriptor_octets <= 4;
    return known && scales && widths && table && codes;
}

#define TEN(s) s##0, s##1, s##2, s##3, s##4, s##5, s##6, s##7, s##8, s##9
#define HUNDRED(s) \
    TEN(s##0), TEN(s##1), TEN(s##2), TEN(s##3), TEN(s##4), TEN(s##5), TEN(s##6), TEN(s##7), TEN(s##8), TEN(s##9)

/* The nearest float64, from the literals 1e000 to 1e300. The pow of some C libraries is a unit in the last place off. */
static double power_of_ten(int exponent)
{
    static const double LARGE[MAX_DECIMAL_SCALE + 1] = {HUNDRED(1e0), HUNDRED(1e1), HUNDRED(1e2), 1e300};
    static const double SMALL[MAX_DECIMAL_SCALE + 1] = {HUNDRED(1e-0), HUNDRED(1e-1), HUNDRED(1e-2), 1e-300};
    return exponent < 0 ? SMALL[-exponent] : LARGE[exponent];
}

static Scaling scaling_of(const Field *field, size_t item_size)
{
    Scaling scaling = {field->reference, ldexp(1, field->binary_scale), power_of_ten(-field->decimal_scale), DOUBLE};
    if (item_size == sizeof(float)) {
        /* R and a narrow X * 2^E are then both float32, and rounding the sum of two of those to float64
         * first changes nothing, since 53 >= 2 * 24 + 2. */
        bool single = field->decimal_scale == 0 && (float)field->reference == field->reference &&
                      field->binary_scale >= -126 && field->binary_scale <= 127 - NARROW_BITS;
        scaling.precision = single ? SINGLE : DOUBLE_ROUNDED;
    }
    return scaling;
}

static bool bitmap_agrees(const Kernels *kernels, const Field *field, size_t points, Census *census)
{
    if (!field->has_bitmap)
        return field->size == points;
    if (field->bitmap.size < (points + 7) / 8)
        return false;
    if (census->bitmap != field->bitmap.at)
        *census = (Census){field->bitmap.at, kernels->count(field->bitmap.at, points)};
    return census->marked == field->size;
}

/* Unpacks n entries of one column of the group table. Writes up to n + 7 items. */
static void read_column(const Decoder *decoder, uint64_t start, uint32_t bits, uint32_t base, size_t first,
                        size_t n, uint32_t *out)
{
    Coding coding = {bits, base, NO_MARKS};
    decoder->kernels->unpack(decoder->field->data, start + (uint64_t)first * bits, coding, n, out);
}

size_t load_group(Decoder *decoder)
{
    const Groups *groups = &decoder->groups;
    Table *table = &decoder->table;
    uint32_t first = decoder->cursor.group;
    if (first >= table->first && first - table->first < table->count)
        return first - table->first;

    size_t n = least(CHUNK, groups->number - first);
    read_column(decoder, decoder->references_bit, table->reference_bits, table->minimum, first, n,
                table->bases);
    read_column(decoder, decoder->widths_bit, groups->width_bits, groups->width_reference, first, n,
                table->widths);
    uint32_t shortest = groups->length_reference, increment = groups->length_increment;
    read_column(decoder, decoder->lengths_bit, groups->length_bits, shortest, first, n, table->lengths);
    if (increment != 1)
        for (size_t i = 0; i < n; i++)
            table->lengths[i] = shortest + (table->lengths[i] - shortest) * increment;
    if (first + n == groups->number)
        table->lengths[n - 1] = groups->last_length;
    table->first = first;
    table->count = (uint32_t)n;
    return 0;
}

/* Finds the parts of section 7, and reads the descriptors at its start. */
static void locate(Decoder *decoder)
{
    const Groups *groups = &decoder->groups;
    Bytes data = decoder->field->data;
    unsigned bits = 8 * groups->descriptor_octets;
    uint64_t number = groups->number;
    decoder->references_bit = (groups->order + 1) * bits;
    decoder->widths_bit = decoder->references_bit + (number * decoder->table.reference_bits + 7) / 8 * 8;
    decoder->lengths_bit = decoder->widths_bit + (number * groups->width_bits + 7) / 8 * 8;
    decoder->cursor = (Cursor){.bit = decoder->lengths_bit + (number * groups->length_bits + 7) / 8 * 8};

    decoder->minimum = decoder->seeds[0] = decoder->seeds[1] = 0;
    if (groups->order && bits) {
        int64_t magnitude = read_bits(data, groups->order * bits + 1, bits - 1);
        decoder->minimum = read_bits(data, groups->order * bits, 1) ? -magnitude : magnitude;
        decoder->seeds[0] = read_bits(data, 0, bits);
        if (groups->order == 2)
            decoder->seeds[1] = read_bits(data, bits, bits) - 2 * decoder->seeds[0];
    }
}

static bool is_small(int64_t number) { return -(1 << SMALL_BITS) < number && number < 1 << SMALL_BITS; }

static Fault open_groups(Decoder *decoder)
{
    const Field *field = decoder->field;
    const Groups *groups = &decoder->groups;
    Table *table = &decoder->table;
    uint64_t available = 8 * (uint64_t)field->data.size;
    locate(decoder);
    if (decoder->cursor.bit > available)
        return FAULT_TABLE;

    /* The last group stands apart, because its length is given outright. */
    uint64_t others = groups->number - 1;
    uint32_t last =
        read_bits(field->data, decoder->widths_bit + others * groups->width_bits, groups->width_bits);
    const uint8_t *length_column = field->data.at + decoder->lengths_bit / 8;
    bool even = decoder->kernels->count(length_column, others * groups->length_bits) == 0;
    if (even)
        decoder->groups.length_bits = 0; /* the same lengths, with nothing to unpack */
    Totals stored = {.widest = last};
    for (uint64_t first = 0; first < others; first += CHUNK) {
        size_t n = least(CHUNK, others - first);
        read_column(decoder, decoder->widths_bit, groups->width_bits, 0, first, n, table->widths);
        if (!even)
            read_column(decoder, decoder->lengths_bit, groups->length_bits, 0, first, n, table->lengths);
        decoder->kernels->tally(table->widths, even ? NULL : table->lengths, n, &stored);
    }
    uint64_t narrowest = groups->width_reference, widest = narrowest + stored.widest;
    uint64_t shortest = groups->length_reference, increment = groups->length_increment;
    uint64_t longest = others ? shortest + increment * stored.longest : 0;
    if (widest > MAX_BITS)
        return FAULT_WIDTH;
    /* With no group longer than the field, none of these sums can wrap. */
    if (longest > field->size ||
        others * shortest + increment * stored.lengths + groups->last_length != field->size)
        return FAULT_LENGTHS;
    uint64_t needed = narrowest * field->size + shortest * stored.widths + increment * stored.products +
                      (uint64_t)last * groups->last_length;
    if (needed > available - decoder->cursor.bit)
        return FAULT_SHORT;

    table->data = field->data;
    table->first = table->count = 0;
    table->minimum = (uint32_t)decoder->minimum;
    table->missing_management = groups->missing_management;
    table->regular = even && shortest == JMA_GROUP;
    decoder->narrow = widest <= SMALL_BITS && table->reference_bits <= SMALL_BITS &&
                      is_small(decoder->minimum) && is_small(decoder->seeds[0]) &&
                      is_small(decoder->seeds[1]);
    return SOUND;
}

Fault open_decoder(Decoder *decoder, const Kernels *kernels, const Field *field, size_t points,
                   size_t item_size, Census *census)
{
    if (!bitmap_agrees(kernels, field, points, census))
        return FAULT_BITMAP;
    bool tabled = field->template == COMPLEX || field->template == DIFFERENCED;
    decoder->kernels = kernels;
    decoder->field = field;
    decoder->scaling = scaling_of(field, item_size);
    decoder->fault = SOUND;
    decoder->point = 0;
    decoder->waypoints = NULL;
    if (field->template == IEEE) {
        decoder->form = FLOATS;
        decoder->cursor = (Cursor){0};
        return (uint64_t)field->size * field->bits <= 8 * (uint64_t)field->data.size ? SOUND : FAULT_SHORT;
    }
    if ((tabled ? field->groups.number : field->bits) == 0) {
        decoder->form = CONSTANT;
        return SOUND;
    }
    if (field->template == RUN_LENGTH) {
        decoder->form = RUNS;
        decoder->run = (Run){0};
        return check_runs(field);
    }
    if (field->template == CCSDS) {
        decoder->form = STREAM;
        decoder->stream = (Stream){0};
        return check_stream(field);
    }
    Groups one = {.number = 1, .width_reference = field->bits, .last_length = field->size};
    decoder->form = GROUPED;
    decoder->groups = tabled ? field->groups : one;
    decoder->table.reference_bits = tabled ? field->bits : 0;
    return open_groups(decoder);
}
