/* Follows the sections of an ordinary local file. Nothing here knows about Python.
 *
 * A file is ordinary if it holds only whole GRIB2 messages with nothing between them, its fields are packed in
 * template 5.0, 5.2, 5.3 or 5.40 to 5.42, and nothing is wrong. The walk gives up on any other file.
 * grib/scanner.py, which is the reference, then reads that file and says what is wrong.
 */
#ifndef GPUDECODE_WALK_H
#define GPUDECODE_WALK_H

#include <stdbool.h>
#include <stddef.h>

#include "record.h"

/* Bytes that grow at their end. Starts zeroed. */
typedef struct {
    uint8_t *at;
    size_t size, room;
} Buffer;

/* Starts zeroed. */
typedef struct {
    Buffer records;  /* a Record for each field */
    Buffer sections; /* sections 4 and 5 of each field */
    Buffer contexts; /* for each context, the discipline in one octet and then sections 1 and 3 */
} Headers;

/* Returns whether the file is ordinary, with at most `most` fields. Call free_headers afterwards in either case. */
bool walk(Stretch file, size_t most, Headers *headers);
void free_headers(Headers *headers);

/* Where the times lie in a product template, counting from 0. Both are 0 if the template's times can be read only
 * with a calendar, and `end` is 0 at an instant. */
typedef struct {
    uint8_t unit; /* of the forecast time */
    uint8_t end;  /* of the interval */
} TimeOctets;

typedef struct {
    const TimeOctets *times; /* by the number of the template */
    size_t count;
} Templates;

/* Writes all that labels the fields, with their times counted from the reference time, in a sorted order. Two runs of
 * one product thus give the same bytes, however their files order the fields. Each record gets its rank in that order.
 * Returns false if the fields have several reference times, or times that need a calendar. */
bool labels_without_run(Headers *headers, Templates templates, Buffer *out);

/* Returns where the bytes now lie, or NULL if memory or the limit of a buffer has run out. */
uint8_t *append(Buffer *buffer, const void *bytes, size_t size);

static inline uint32_t number_at(const uint8_t *at, size_t octets)
{
    uint32_t number = 0;
    for (size_t i = 0; i < octets; i++)
        number = number << 8 | at[i];
    return number;
}

static inline size_t length_of(const uint8_t *section) { return number_at(section, 4); }

/* The size of two sections that follow each other. */
static inline size_t pair_size(const uint8_t *first) { return length_of(first) + length_of(first + length_of(first)); }

#endif
