/* Runs the C kernels without Python, so that qemu-user can. __main__.py writes the fields that it reads.
 *
 *     harness compare FILE            holds every instruction set to the 64-bit path, on each field
 *     harness fuzz COUNT              the same on so many seeded, random inputs of the fuzzer
 *     harness WORK FILE SET TURNS     decodes, skims or reduces the fields so often, for a count of instructions
 */
#include "../../fuzz/kernels.c"

/* What precedes the levels, the data and the bitmap of each field in the file. */
typedef struct {
    double reference;
    int32_t binary_scale, decimal_scale;
    uint32_t points, template, size, bits;
    Groups groups;
    uint32_t level_count, data_size, has_bitmap, bitmap_size;
} Header;

static void *read_exactly(FILE *file, size_t size)
{
    void *bytes = malloc(size);
    REQUIRE(fread(bytes, 1, size, file) == size);
    return bytes;
}

static bool read_field(FILE *file, Field *field, size_t *points)
{
    Header header;
    if (fread(&header, sizeof header, 1, file) != 1)
        return false;
    *points = header.points;
    *field = (Field){.template = header.template, .size = header.size, .bits = header.bits,
                     .reference = header.reference, .binary_scale = header.binary_scale,
                     .decimal_scale = header.decimal_scale, .groups = header.groups,
                     .level_count = header.level_count, .has_bitmap = header.has_bitmap};
    field->levels = read_exactly(file, header.level_count * sizeof *field->levels);
    field->data = (Bytes){read_exactly(file, header.data_size), header.data_size};
    field->bitmap = (Bytes){read_exactly(file, header.bitmap_size), header.bitmap_size};
    return true;
}

static void fill_randomly(void *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)(rand() >> 8);
}

static void compare(FILE *file)
{
    Field field;
    size_t points, count = 0, sound = 0;
    for (; read_field(file, &field, &points); count++) {
        Recipe recipe;
        fill_randomly(&recipe, sizeof recipe);
        compare_decoding(&field, points, &recipe, sizeof(double), 1);
        Fault fault = compare_decoding(&field, points, &recipe, sizeof(float), 3);
        if (points < 10 * MOST_VALUES && field.template != IEEE)
            compare_statistics(&field, points, &recipe, fault);
        sound += !fault;
    }
    printf("%s agrees on %zu fields, of which %zu are sound\n", instruction_set(0)->name, count, sound);
}

static void fuzz(int count)
{
    ALIGNED uint8_t input[2048];
    for (int i = 0; i < count; i++) {
        fill_randomly(input, sizeof input);
        Recipe *recipe = (Recipe *)input;
        if (i % 4) { /* few and small numbers, without which no field would be sound */
            recipe->bits %= 12, recipe->width_reference %= 9, recipe->width_bits %= 4, recipe->length_bits %= 4;
            recipe->number %= 90, recipe->length_reference %= 40, recipe->last_length %= 40;
            recipe->length_increment %= 3, recipe->octets %= 2, recipe->fitted = 1, recipe->reference = 7.25f;
        }
        LLVMFuzzerTestOneInput(input, 1 + (size_t)rand() % sizeof input);
    }
    printf("%s agrees on %d random inputs\n", instruction_set(0)->name, count);
}

/* Statistics take each field as 21 members. */
static void work(const char *kind, FILE *file, const Kernels *kernels, int turns)
{
    enum { MEMBERS = 21 };
    const Statistic statistics[] = {{MEAN, 0}, {SPREAD, 0}, {MAXIMUM, 0}};
    Field fields[MEMBERS];
    Member members[MEMBERS];
    size_t points;
    while (read_field(file, fields, &points)) {
        for (size_t i = 0; i < MEMBERS; i++) {
            fields[i] = fields[0];
            members[i] = (Member){1, 0, 0};
        }
        float *out = malloc(3 * points * sizeof *out);
        Parts whole = {&(uint32_t){0}, &(uint32_t){(uint32_t)points}, 1};
        Fault fault = SOUND;
        for (int turn = 0; turn < turns; turn++) {
            if (strcmp(kind, "decode") == 0)
                decode_fields(kernels, fields, (Output){out, 1, points, sizeof *out}, 1, &fault);
            else if (strcmp(kind, "skim") == 0)
                free_kept(keep_fields(kernels, (Ensemble){fields, members, 1, 1}, points, true, &fault));
            else
                REQUIRE(reduce_ensemble(kernels, (Ensemble){fields, members, MEMBERS, MEMBERS}, points, whole,
                                        statistics, (Output){out, 3, points, sizeof *out}) == DONE);
        }
        REQUIRE(!fault);
    }
}

int main(int count, char **arguments)
{
    REQUIRE(count >= 3);
    if (strcmp(arguments[1], "fuzz") == 0) {
        fuzz(atoi(arguments[2]));
        return 0;
    }
    FILE *file = fopen(arguments[2], "rb");
    REQUIRE(file);
    if (count == 3)
        compare(file);
    else
        work(arguments[1], file, instruction_set(strcmp(arguments[3], "portable") == 0), atoi(arguments[4]));
    return 0;
}
