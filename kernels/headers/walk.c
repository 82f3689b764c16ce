/* walk.h says what this does. Offsets count from 0, so each is one less than the octet's number in the manual. */
#define _POSIX_C_SOURCE 200809L
#define _FILE_OFFSET_BITS 64

#include "walk.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { SIMPLE = 0, COMPLEX = 2, DIFFERENCED = 3 };
enum { BITMAP_AS_BEFORE = 254, NO_BITMAP = 255 };
enum { MAX_BITS = 32, MAX_BINARY_SCALE = 900, MAX_DECIMAL_SCALE = 300 };

/* The places in Header.groups. */
enum {
    MISSING_MANAGEMENT,
    NUMBER,
    WIDTH_REFERENCE,
    WIDTH_BITS,
    LENGTH_REFERENCE,
    LENGTH_INCREMENT,
    LAST_LENGTH,
    LENGTH_BITS,
    ORDER,
    DESCRIPTOR_OCTETS,
};

static uint32_t number_at(const uint8_t *at, size_t octets)
{
    uint32_t number = 0;
    for (size_t i = 0; i < octets; i++)
        number = number << 8 | at[i];
    return number;
}

static int signed_at(const uint8_t *at)
{
    int magnitude = (int)(number_at(at, 2) & 0x7fff);
    return at[0] & 0x80 ? -magnitude : magnitude;
}

static bool read_groups(const uint8_t *section, Header *header)
{
    uint32_t *groups = header->groups;
    groups[MISSING_MANAGEMENT] = section[22];
    groups[NUMBER] = number_at(section + 31, 4);
    groups[WIDTH_REFERENCE] = section[35];
    groups[WIDTH_BITS] = section[36];
    groups[LENGTH_REFERENCE] = number_at(section + 37, 4);
    groups[LENGTH_INCREMENT] = section[41];
    groups[LAST_LENGTH] = number_at(section + 42, 4);
    groups[LENGTH_BITS] = section[46];
    groups[ORDER] = header->template == DIFFERENCED ? section[47] : 0;
    groups[DESCRIPTOR_OCTETS] = groups[ORDER] ? section[48] : 0;
    if (groups[NUMBER] == 0)
        memset(groups, 0, sizeof header->groups);
    return groups[MISSING_MANAGEMENT] <= 2 && groups[ORDER] <= 2 && groups[DESCRIPTOR_OCTETS] <= 4 &&
           groups[WIDTH_BITS] <= MAX_BITS && groups[LENGTH_BITS] <= MAX_BITS &&
           groups[NUMBER] <= (uint64_t)header->size + 1;
}

static bool read_packing(Header *header)
{
    const uint8_t *section = header->bytes + header->product_length;
    if (header->packing_length < 20)
        return false;
    header->size = number_at(section + 5, 4);
    header->template = number_at(section + 9, 2);
    uint32_t reference_bits = number_at(section + 11, 4);
    float reference;
    memcpy(&reference, &reference_bits, sizeof reference);
    header->reference = reference;
    header->binary_scale = signed_at(section + 15);
    header->decimal_scale = signed_at(section + 17);
    header->bits = section[19];
    if (header->bits > MAX_BITS || !isfinite(reference) || abs(header->binary_scale) > MAX_BINARY_SCALE ||
        abs(header->decimal_scale) > MAX_DECIMAL_SCALE)
        return false;
    switch (header->template) {
    case SIMPLE: return (uint64_t)header->size * header->bits <= 8 * header->data_length;
    case COMPLEX: return header->packing_length >= 47 && read_groups(section, header);
    case DIFFERENCED: return header->packing_length >= 49 && read_groups(section, header);
    default: return false;
    }
}

/* The length of the section at `at`, if it has this number and its five first octets were read. Otherwise 0. */
static uint32_t section_length(const Header *header, size_t available, uint64_t at, uint8_t number)
{
    if (at + 5 > available || header->bytes[at + 4] != number)
        return 0;
    uint32_t length = number_at(header->bytes + at, 4);
    return length >= 5 ? length : 0;
}

static bool read_header(Place place, uint64_t position, Header *header)
{
    if (position >= place.size)
        return false;
    size_t wanted = place.size - position < WINDOW ? (size_t)(place.size - position) : WINDOW;
    if (pread(place.descriptor, header->bytes, wanted, (off_t)(place.start + position)) != (ssize_t)wanted)
        return false;

    header->product_length = section_length(header, wanted, 0, 4);
    header->packing_length = section_length(header, wanted, header->product_length, 5);
    uint64_t bitmap_at = (uint64_t)header->product_length + header->packing_length;
    uint32_t data_section = section_length(header, wanted, bitmap_at + 6, 7);
    if (!header->product_length || !header->packing_length || !data_section ||
        section_length(header, wanted, bitmap_at, 6) != 6)
        return false;

    uint8_t indicator = header->bytes[bitmap_at + 5];
    header->uses_bitmap = indicator == BITMAP_AS_BEFORE;
    header->offset = position;
    header->data_offset = position + bitmap_at + 6 + 5;
    header->data_length = data_section - 5;
    if (header->data_offset + header->data_length > place.size || !read_packing(header))
        return false;
    if (header->uses_bitmap)
        return place.has_bitmap && header->size <= place.points;
    return indicator == NO_BITMAP && header->size == place.points;
}

size_t walk(Place place, uint64_t position, Header *headers, size_t most)
{
    size_t count = 0;
    for (; count < most && read_header(place, position, &headers[count]); count++)
        position = headers[count].data_offset + headers[count].data_length;
    return count;
}
