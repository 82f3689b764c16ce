/* Follows ordinary fields through a local file. Nothing here knows about Python.
 *
 * A field is ordinary if it has just sections 4 to 7, brings no bitmap of its own, is packed in template 5.0, 5.2
 * or 5.3, and has nothing wrong. The walk stops at any other. grib/scanner.py, which is the reference, then
 * goes on from there and says what is wrong.
 */
#ifndef GPUDECODE_WALK_H
#define GPUDECODE_WALK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    WINDOW = 384, /* bytes that are read of each field, within which its headers must lie */
    GROUP_NUMBERS = 10,
};

/* The stretch of an open file that is scanned, and what the current message has declared. */
typedef struct {
    int descriptor;
    uint64_t start, size;
    uint32_t points;
    bool has_bitmap;
} Place;

typedef struct {
    uint8_t bytes[WINDOW]; /* section 4, and then section 5 */
    uint32_t product_length, packing_length;
    uint64_t offset, data_offset, data_length;
    bool uses_bitmap;

    /* As grib.packing.Packing and grib.packing.Groups. */
    uint32_t template, size, bits;
    double reference;
    int binary_scale, decimal_scale;
    uint32_t groups[GROUP_NUMBERS];
} Header;

/* Reads the headers of up to `most` fields from `position` on, and returns how many there are. */
size_t walk(Place place, uint64_t position, Header *headers, size_t most);

#endif
