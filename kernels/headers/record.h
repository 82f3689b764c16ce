/* What the walk notes of each field: a row of sources.table.RECORD. The decoding kernels read it too. */
#ifndef GPUDECODE_RECORD_H
#define GPUDECODE_RECORD_H

#include <stdint.h>

#include "system.h"

/* Code table 5.0 */
enum { SIMPLE = 0, COMPLEX = 2, DIFFERENCED = 3, IEEE = 4, JPEG2000 = 40, PNG = 41, CCSDS = 42, RUN_LENGTH = 200 };

/* As in grib.packing. */
enum { MAX_BITS = 32, MAX_BINARY_SCALE = 900, MAX_DECIMAL_SCALE = 300 };

/* As grib.packing.Groups. */
typedef struct {
    uint32_t missing_management, number, width_reference, width_bits;
    uint32_t length_reference, length_increment, last_length, length_bits;
    uint32_t order, descriptor_octets;
} Groups;

/* As grib.packing.Packing.ccsds. */
typedef struct {
    uint32_t flags, block_size, interval;
} Ccsds;

typedef struct {
    uint64_t offset, data_offset; /* of section 4, and of section 7's content */
    uint64_t bitmap_offset;       /* 0 without a bitmap */
    uint32_t data_length;
    uint32_t product_length; /* of section 4 */
    uint32_t context;        /* which sections 0, 1 and 3 it comes under */
    uint32_t rank;           /* among the fields of its file, by their labels */

    /* As grib.packing.Packing. */
    uint32_t template, size, bits;
    float reference;
    int32_t binary_scale, decimal_scale;
    Groups groups;
    Ccsds ccsds;
} Record;

/* A stretch of an open file. */
typedef struct {
    Handle handle;
    uint64_t start, size;
} Stretch;

#endif
