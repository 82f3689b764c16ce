/* A libFuzzer target for kernels/cpu; run it with fuzz/kernels.sh.
 *
 * Random headers seldom add up, so the counts are derived from the data, and only sometimes spoiled. Every
 * buffer has its exact size, for ASan. Each instruction set, on one thread and on three, must give the fault
 * or the bits of the 64-bit path, for the whole field and for parts of it; and the instruction sets must agree on
 * ensemble statistics.
 */
#define _POSIX_C_SOURCE 200809L

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "points.h"

enum { MOST_VALUES = 6 * BLOCK, PATTERN = 16 };

#define REQUIRE(condition) ((condition) ? (void)0 : abort())

typedef struct {
    uint8_t template, bits, width_reference, width_bits, length_increment, length_bits, order, octets,
        management;
    uint8_t masked, doubles, fitted, spoiled, scaled, percent;
    int8_t binary_scale, decimal_scale;
    uint8_t pattern[PATTERN]; /* of the bitmap */
    uint16_t number, length_reference, last_length, level_count;
    float reference;
    uint32_t spoiler;
} Recipe;

static uint64_t padded(uint64_t bits) { return (bits + 7) / 8 * 8; }

/* Sets the field's size to what its table says, and returns the number of bits that it then needs. */
static uint64_t add_up_groups(Field *field)
{
    const Groups *g = &field->groups;
    uint64_t widths = 8 * (g->order + 1) * g->descriptor_octets + padded(g->number * field->bits);
    uint64_t lengths = widths + padded(g->number * g->width_bits);
    uint64_t bits = lengths + padded(g->number * g->length_bits), size = 0;
    for (uint64_t i = 0; i < g->number; i++) {
        uint64_t width = read_bits(field->data, widths + i * g->width_bits, g->width_bits);
        uint64_t stored = read_bits(field->data, lengths + i * g->length_bits, g->length_bits);
        uint64_t length =
            i + 1 < g->number ? g->length_reference + g->length_increment * stored : g->last_length;
        size += length;
        bits += length * (g->width_reference + width);
    }
    field->size = (uint32_t)least(size, MOST_VALUES);
    return bits;
}

static void add_up_runs(Field *field)
{
    uint64_t size = 0, weight = 1, highest = field->level_count;
    for (uint64_t bit = 0; field->bits && bit + field->bits <= 8 * field->data.size; bit += field->bits) {
        uint64_t code = read_bits(field->data, bit, field->bits);
        size += code <= highest ? 1 : (code - highest - 1) * weight;
        weight = code <= highest ? 1 : weight * ((1ull << field->bits) - 1 - highest);
    }
    field->size = (uint32_t)least(size, MOST_VALUES);
}

static Field make_field(const Recipe *r, Bytes source)
{
    static const uint32_t templates[] = {SIMPLE, COMPLEX, DIFFERENCED, RUN_LENGTH, IEEE, CCSDS, CCSDS};
    Field field = {
        .template = templates[r->template % 7], .size = r->number % MOST_VALUES, .bits = r->bits % 33};
    field.reference = r->reference;
    field.binary_scale = r->binary_scale * (r->scaled & 1 ? 7 : 1);
    field.decimal_scale = r->scaled & 2 ? r->decimal_scale : 0;
    field.data = source;
    if (field.template == IEEE)
        field.bits = 32 << r->bits % 2;
    uint64_t bits = (uint64_t)field.size * field.bits;
    if (field.template == RUN_LENGTH) {
        field.level_count = r->level_count % 300;
        field.levels = malloc(field.level_count * sizeof *field.levels);
        for (size_t i = 0; i < field.level_count; i++)
            field.levels[i] = (uint16_t)(i * 211);
        add_up_runs(&field);
        bits = 8 * source.size;
    } else if (field.template == CCSDS) {
        field.ccsds = (Ccsds){r->management, 4u << r->order % 6, r->length_reference % 4100};
        bits += bits / 4;
    } else if (field.template == COMPLEX || field.template == DIFFERENCED) {
        field.groups =
            (Groups){r->management % 3,   r->number % 1024,    r->width_reference % 34, r->width_bits % 33,
                     r->length_reference, r->length_increment, r->last_length,          r->length_bits % 33,
                     r->order % 3,        r->octets % 5};
        bits = add_up_groups(&field);
    }
    /* The source repeats, so that a short input can make a long field. */
    size_t size = r->fitted & 1 && bits < 64 * MOST_VALUES ? (bits + 7) / 8 : source.size;
    uint8_t *data = malloc(size);
    for (size_t i = 0; i < size; i++)
        data[i] = source.at[i % source.size];
    field.data = (Bytes){data, size};
    return field;
}

/* Marks as many points as the field has values, in runs of 1, 8 or 64, and returns the number of points. */
static size_t add_bitmap(Field *field, const Recipe *r)
{
    static uint8_t room[MOST_VALUES];
    size_t points = 0, run = 1u << 3 * (r->masked / 2 % 3);
    memset(room, 0, sizeof room);
    for (size_t left = field->size; left; points++)
        if (is_set(r->pattern, points / run % (8 * PATTERN)) || points >= 2 * MOST_VALUES) {
            room[points / 8] |= 0x80 >> points % 8;
            left--;
        }
    points += r->masked / 8;
    size_t size = (points + 7) / 8;
    field->bitmap = (Bytes){memcpy(malloc(size), room, size), size};
    field->has_bitmap = true;
    return points;
}

static void spoil(Field *field, const Recipe *r)
{
    Groups *g = &field->groups;
    uint32_t *counts[] = {&field->size, &g->number, &g->length_reference, &g->last_length,
                          &g->width_reference};
    if (r->spoiled >= 256 - 5)
        *counts[r->spoiled % 5] = r->spoiler;
    if (r->spoiled == 128 && field->bitmap.size)
        field->bitmap.size--;
}

/* Writes the field into a file, and decodes it from there. `expected` is NULL if the field has a fault. */
static void compare_from_file(const Kernels *kernels, const Field *field, size_t points, Parts parts,
                              const float *expected, size_t size)
{
    if (field->template == IEEE || field->template == RUN_LENGTH || (field->has_bitmap && !field->bitmap.size))
        return;
    static FILE *file;
    int descriptor = fileno(file = file ? file : tmpfile());
    size_t data_size = field->data.size, bitmap_size = field->has_bitmap ? field->bitmap.size : 0;
    REQUIRE(pwrite(descriptor, field->data.at, data_size, 1) == (ssize_t)data_size);
    REQUIRE(pwrite(descriptor, field->bitmap.at, bitmap_size, 1 + (off_t)data_size) == (ssize_t)bitmap_size);
    Record record = {
        .data_offset = 1,
        .bitmap_offset = field->has_bitmap ? 1 + data_size : 0,
        .data_length = (uint32_t)data_size,
        .template = field->template,
        .size = field->size,
        .bits = field->bits,
        .reference = (float)field->reference,
        .binary_scale = field->binary_scale,
        .decimal_scale = field->decimal_scale,
        .groups = field->groups,
        .ccsds = field->ccsds,
    };
    float *found = malloc(size * sizeof *found);
    Stretch stretch = {descriptor, 0, 1 + data_size + bitmap_size};
    REQUIRE(decode_from_file(kernels, stretch, &record, points, parts, (Output){found, 1, size, 4}) == !!expected);
    REQUIRE(!expected || memcmp(found, expected, size * sizeof *found) == 0);
    free(found);
}

/* The pattern gives the gap before each stretch, and its length. */
static void compare_parts(const Field *field, size_t points, const Recipe *r, const float *whole, Fault fault)
{
    uint32_t starts[PATTERN / 2], lengths[PATTERN / 2];
    size_t count = 0, size = 0;
    for (size_t end = 0; count < PATTERN / 2; count++) {
        size_t gap = r->pattern[2 * count], length = r->pattern[2 * count + 1];
        starts[count] = (uint32_t)(end + gap * gap / 32);
        if (starts[count] >= points)
            break;
        size += lengths[count] = (uint32_t)least(1 + length * length / 32, points - starts[count]);
        end = starts[count] + lengths[count];
    }
    Ensemble one = {field, &(Member){1, 0, 0}, 1, 1};
    Parts parts = {starts, lengths, count};
    float *singles = malloc(size * sizeof *singles), *direct = malloc(size * sizeof *direct);
    uint16_t *halves = malloc(size * sizeof *halves), *expected_halves = malloc(size * sizeof *halves);
    for (size_t set = 0; instruction_set(set); set++) {
        Fault other;
        bool overflows;
        Kept *kept = keep_fields(instruction_set(set), one, points, (r->percent + set) & 1, &other);
        REQUIRE(other == fault);
        decode_kept(kept, parts, NULL, (Output){singles, 1, size, 4}, &overflows);
        decode_kept(kept, parts, NULL, (Output){halves, 1, size, 2}, &overflows);
        free_kept(kept);
        decode_parts(instruction_set(set), field, points, parts, (Output){direct, 1, size, 4}, &other);
        REQUIRE(other == fault || (other == SOUND && fault == FAULT_CODEC)); /* a sample that is too wide may be passed over */
        compare_from_file(instruction_set(set), field, points, parts, other ? NULL : direct, size);
        if (fault)
            continue;
        REQUIRE(memcmp(direct, singles, size * sizeof(float)) == 0);
        for (size_t i = 0, done = 0; i < count; done += lengths[i++])
            REQUIRE(memcmp(singles + done, whole + starts[i], lengths[i] * sizeof(float)) == 0);
        REQUIRE(portable_kernels.halve(singles, size, expected_halves) == overflows);
        for (size_t i = 0; i < size; i++)
            REQUIRE(halves[i] == expected_halves[i] || isnan(singles[i]));
    }
    free(singles);
    free(direct);
    free(halves);
    free(expected_halves);
}

static Fault compare_decoding(const Field *field, size_t points, const Recipe *r, size_t item_size, size_t most_threads)
{
    void *expected = malloc(points * item_size), *actual = malloc(points * item_size);
    Decoder wide;
    Fault fault = open_decoder(&wide, &portable_kernels, field, points, item_size, &(Census){0}), other;
    wide.narrow = false;
    for (size_t first = 0; !fault && first < points; first += BLOCK)
        next_points(&wide, (Block){first, least(BLOCK, points - first)}, item(expected, first, item_size), NULL);
    fault = fault ? fault : wide.fault;

    for (size_t set = 0; instruction_set(set); set++)
        for (size_t threads = 1; threads <= most_threads; threads += 2) {
            memset(actual, 0x55, points * item_size);
            decode_fields(instruction_set(set), field, (Output){actual, 1, points, item_size}, threads,
                          &other);
            REQUIRE(other == fault);
            REQUIRE(fault || memcmp(actual, expected, points * item_size) == 0);
        }
    if (item_size == sizeof(float))
        compare_parts(field, points, r, expected, fault);
    free(expected);
    free(actual);
    return fault;
}

static void compare_statistics(const Field *field, size_t points, const Recipe *r, Fault fault)
{
    enum { FIELDS = 7 };
    Field fields[FIELDS];
    for (size_t i = 0; i < FIELDS; i++) {
        fields[i] = *field;
        fields[i].reference = (float)(field->reference / (1 + r->pattern[i]));
        if (r->pattern[i] & 1)
            fields[i].groups.missing_management = i % 3;
    }
    if (r->percent & 1)
        fields[0] = (Field){.size = (uint32_t)points, .reference = 1}; /* so that the bitmaps differ */
    const Member members[] = {{1, 0, 0}, {1, 1, 0.5}, {2, 1, 0}, {1, 0, 3}};
    Statistic statistics[KINDS];
    for (Kind kind = 0; kind < KINDS; kind++)
        statistics[kind] = (Statistic){kind, r->percent / 2.55 * 0.999};

    Ensemble ensemble = {fields, members, FIELDS, sizeof members / sizeof *members};
    float *results[2];
    for (size_t i = 0; i < 2; i++) {
        Output out = {results[i] = malloc(KINDS * points * sizeof(float)), KINDS, points, sizeof(float)};
        Parts whole = {&(uint32_t){0}, &(uint32_t){(uint32_t)points}, points > 0};
        const Kernels *kernels = i ? instruction_set(0) : &portable_kernels;
        REQUIRE(reduce_ensemble(kernels, ensemble, points, whole, statistics, out) == (fault ? DAMAGED : DONE));
    }
    for (size_t i = 0; !fault && i < KINDS * points; i++) {
        float a = results[0][i], b = results[1][i];
        bool rounded = i / points == MEAN || i / points == SPREAD;
        REQUIRE(a == b || (isnan(a) && isnan(b)) || (rounded && nextafterf(a, b) == b));
    }
    free(results[0]);
    free(results[1]);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size)
{
    Recipe recipe;
    if (size <= sizeof recipe)
        return 0;
    memcpy(&recipe, input, sizeof recipe);
    Field field = make_field(&recipe, (Bytes){input + sizeof recipe, size - sizeof recipe});
    size_t points = recipe.masked & 1 ? add_bitmap(&field, &recipe) : field.size;
    spoil(&field, &recipe);
    if (within_limits(&field)) {
        size_t item_size = recipe.doubles & 1 ? sizeof(double) : sizeof(float);
        size_t threads = recipe.doubles >> 4 == 5 ? 3 : 1; /* seldom, as starting one is slow under ASan */
        Fault fault = compare_decoding(&field, points, &recipe, item_size, threads);
        if (recipe.doubles % 8 == 2 && field.template != IEEE)
            compare_statistics(&field, points, &recipe, fault);
    }
    free(field.levels);
    free((void *)field.data.at);
    free((void *)field.bitmap.at);
    return 0;
}
