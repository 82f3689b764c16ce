/* walk.h says what this does. Offsets count from 0, so each is one less than the octet's number in the manual. */
#include "walk.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { BITMAP_FOLLOWS = 0, BITMAP_AS_BEFORE = 254, NO_BITMAP = 255 };
enum { MAX_PADDING = 64 };
enum {
    HOP = 512,            /* bytes that are read at a time, which mostly brings all the headers of a field */
    LONGEST = 1 << 15,    /* of a header; the longest in use list the rows of a reduced grid */
    MOST_BYTES = 1 << 26, /* in a buffer */
};

typedef struct {
    Stretch file;
    Headers *headers;
    uint8_t window[LONGEST];
    uint64_t window_start, window_end;

    /* What the current message has declared. */
    uint8_t context[1 + 2 * LONGEST];
    uint64_t bitmap_offset, bitmap_length;

    size_t last_context; /* where it lies in the headers */
    uint32_t context_count;
} Walker;

uint8_t *append(Buffer *buffer, const void *bytes, size_t size)
{
    size_t needed = buffer->size + size;
    if (needed > buffer->room) {
        uint8_t *larger = needed <= MOST_BYTES ? realloc(buffer->at, 2 * needed) : NULL;
        if (!larger)
            return NULL;
        buffer->at = larger;
        buffer->room = 2 * needed;
    }
    buffer->size = needed;
    return memcpy(buffer->at + needed - size, bytes, size);
}

void free_headers(Headers *headers)
{
    free(headers->records.at);
    free(headers->sections.at);
    free(headers->contexts.at);
}

/* Some bytes of the file, which are valid until the next call. NULL if the file does not have them. */
static const uint8_t *view(Walker *walker, uint64_t position, size_t length)
{
    if (position < walker->window_start || position + length > walker->window_end) {
        if (length > LONGEST || position + length > walker->file.size)
            return NULL;
        size_t wanted = length > HOP ? length : HOP;
        if (wanted > walker->file.size - position)
            wanted = (size_t)(walker->file.size - position);
        if (!read_at(walker->file.handle, walker->file.start + position, wanted, walker->window))
            return NULL;
        walker->window_start = position;
        walker->window_end = position + wanted;
    }
    return walker->window + (position - walker->window_start);
}

static int32_t signed_at(const uint8_t *at)
{
    int32_t magnitude = (int32_t)(number_at(at, 2) & 0x7fff);
    return at[0] & 0x80 ? -magnitude : magnitude;
}

static bool read_groups(const uint8_t *section, Record *record)
{
    uint32_t order = record->template == DIFFERENCED ? section[47] : 0;
    Groups groups = {
        .missing_management = section[22],
        .number = number_at(section + 31, 4),
        .width_reference = section[35],
        .width_bits = section[36],
        .length_reference = number_at(section + 37, 4),
        .length_increment = section[41],
        .last_length = number_at(section + 42, 4),
        .length_bits = section[46],
        .order = order,
        .descriptor_octets = order ? section[48] : 0,
    };
    if (groups.number == 0)
        return true;
    record->groups = groups;
    return groups.missing_management <= 2 && order <= 2 && groups.descriptor_octets <= 4 &&
           groups.width_bits <= MAX_BITS && groups.length_bits <= MAX_BITS &&
           groups.number <= (uint64_t)record->size + 1;
}

static bool read_packing(const uint8_t *section, size_t length, Record *record)
{
    if (length < 20)
        return false;
    record->size = number_at(section + 5, 4);
    record->template = number_at(section + 9, 2);
    uint32_t reference_bits = number_at(section + 11, 4);
    memcpy(&record->reference, &reference_bits, sizeof record->reference);
    record->binary_scale = signed_at(section + 15);
    record->decimal_scale = signed_at(section + 17);
    record->bits = section[19];
    if (record->bits > MAX_BITS || !isfinite(record->reference) || abs(record->binary_scale) > MAX_BINARY_SCALE ||
        abs(record->decimal_scale) > MAX_DECIMAL_SCALE)
        return false;
    if (record->template == CCSDS && length >= 25) {
        record->ccsds = (Ccsds){section[21], section[22], number_at(section + 23, 2)};
        return true;
    }
    if (record->template == COMPLEX || record->template == DIFFERENCED)
        return length >= (record->template == COMPLEX ? 47 : 49) && read_groups(section, record);
    return record->template == SIMPLE || record->template == JPEG2000 || record->template == PNG;
}

static uint8_t *grid_section(Walker *walker) { return walker->context + 1 + length_of(walker->context + 1); }
static uint64_t points_of(Walker *walker) { return number_at(grid_section(walker) + 6, 4); }

/* Takes a section 3. A context is noted only if it differs from the one before. */
static bool take_grid(Walker *walker, const uint8_t *section, size_t length)
{
    Buffer *contexts = &walker->headers->contexts;
    memcpy(grid_section(walker), section, length);
    size_t size = 1 + pair_size(walker->context + 1);
    if (contexts->size - walker->last_context == size &&
        memcmp(contexts->at + walker->last_context, walker->context, size) == 0)
        return true;
    walker->last_context = contexts->size;
    walker->context_count++;
    return length >= 14 && append(contexts, walker->context, size);
}

static bool take_bitmap(Walker *walker, uint64_t position, uint32_t length, Record *record)
{
    const uint8_t *head = length >= 6 ? view(walker, position, 6) : NULL;
    if (!head)
        return false;
    uint64_t points = points_of(walker), needed = (points + 7) / 8;
    if (head[5] == NO_BITMAP)
        return length == 6 && record->size == points;
    if (head[5] == BITMAP_FOLLOWS && length - 6 <= needed + MAX_PADDING) {
        walker->bitmap_offset = position + 6;
        walker->bitmap_length = length - 6;
    } else if (head[5] != BITMAP_AS_BEFORE || length != 6) {
        return false;
    }
    record->bitmap_offset = walker->bitmap_offset;
    return points && walker->bitmap_length >= needed && record->size <= points;
}

static bool take_data(Walker *walker, uint64_t position, uint32_t length, Record *record)
{
    record->data_offset = position + 5;
    record->data_length = length - 5;
    bool fits = record->template != SIMPLE || (uint64_t)record->size * record->bits <= 8 * (uint64_t)(length - 5);
    return fits && append(&walker->headers->records, record, sizeof *record);
}

static bool take_section(Walker *walker, uint64_t position, uint32_t length, unsigned number, Record *record)
{
    if (number == 2)
        return true;
    if (number == 6)
        return take_bitmap(walker, position, length, record);
    if (number == 7)
        return take_data(walker, position, length, record);

    const uint8_t *section = view(walker, position, length);
    if (!section)
        return false;
    if (number == 1)
        return memcpy(walker->context + 1, section, length) && length >= 21;
    if (number == 3)
        return take_grid(walker, section, length);
    if (number == 4)
        *record = (Record){.offset = position, .context = walker->context_count - 1, .product_length = length};
    return append(&walker->headers->sections, section, length) && (number == 4 || read_packing(section, length, record));
}

static bool may_follow(unsigned previous, unsigned number)
{
    if (previous == 7)
        return 2 <= number && number <= 4;
    return number == previous + 1 || (previous == 1 && number == 3);
}

/* Returns where the message ends, or 0. */
static uint64_t take_message(Walker *walker, uint64_t start, size_t most)
{
    const uint8_t *head = view(walker, start, 16);
    if (!head || memcmp(head, "GRIB", 4) || head[7] != 2)
        return 0;
    uint64_t size = (uint64_t)number_at(head + 8, 4) << 32 | number_at(head + 12, 4);
    if (size > walker->file.size - start)
        return 0;
    walker->context[0] = head[6];
    walker->bitmap_offset = walker->bitmap_length = 0;

    Record record = {0};
    uint64_t position = start + 16, end = start + size;
    for (unsigned previous = 0; position + 4 <= end && (head = view(walker, position, 4));) {
        if (memcmp(head, "7777", 4) == 0)
            return previous == 7 && position + 4 == end ? end : 0;
        if (!(head = view(walker, position, 5)))
            return 0;
        uint32_t length = number_at(head, 4);
        unsigned number = head[4];
        if (length < 5 || !may_follow(previous, number) || !take_section(walker, position, length, number, &record) ||
            walker->headers->records.size > most * sizeof record)
            return 0;
        previous = number;
        position += length;
    }
    return 0;
}

bool walk(Stretch file, size_t most, Headers *headers)
{
    Walker *walker = malloc(sizeof *walker);
    if (!walker)
        return false;
    walker->file = file;
    walker->headers = headers;
    walker->window_start = walker->window_end = walker->last_context = walker->context_count = 0;
    uint64_t position = 0;
    do
        position = take_message(walker, position, most);
    while (position && position < file.size);
    free(walker);
    return position != 0;
}
