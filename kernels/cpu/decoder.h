/* A decoder that can be resumed: it gives the next values of a field, a block at a time. */
#ifndef GPUDECODE_DECODER_H
#define GPUDECODE_DECODER_H

#include "kernels.h"

/* Where decoding stands in template 5.0, 5.2, 5.3 or 5.4. */
typedef struct {
    uint32_t group, used; /* the next value is this group's, after that many */
    uint64_t bit;
    uint64_t x, slope; /* as in Sums, but modulo 2^64, as the reference computes them */
    unsigned seeded;   /* how many of the first values have been given */
} Cursor;

/* Where it stands in template 5.200. */
typedef struct {
    uint64_t bit, left; /* the next code, and how many values the last one has yet to give */
    uint64_t weight;    /* of the next digit of a length */
    uint32_t level;
} Run;

/* One of these, or a Stream, at every WAYPOINT_SPACING-th point, from where the field decodes without what came before. */
enum { WAYPOINT_SPACING = 512 };
typedef union {
    Cursor cursor;
    Run run;
    Stream stream;
} Waypoint;

/* Holds no resources. A copy goes on from the same place, independently. */
typedef struct {
    const Kernels *kernels;
    const Field *field;
    enum { CONSTANT, GROUPED, FLOATS, RUNS, STREAM } form;
    Fault fault; /* that has shown since it was opened, as only that of a CCSDS stream can */
    Scaling scaling;
    size_t point;              /* the next one */
    const Waypoint *waypoints; /* or NULL */

    Groups groups;
    uint64_t references_bit, widths_bit, lengths_bit;
    int64_t minimum;
    int64_t seeds[2]; /* stand in for the first Y, so that X starts with the first values */
    bool narrow;      /* every Y lies between -2^30 and 2^30 */

    union { /* where decoding stands, as its form has it */
        Waypoint place;
        Cursor cursor;
        Run run;
        Stream stream;
    };
    Table table;
} Decoder;

/* Values on their way to `expand`, of either type. */
typedef union {
    ALIGNED float singles[ROOM];
    double doubles[ROOM];
} Values;

/* Remembers the last bitmap counted, as the fields of a batch mostly share one. Starts zeroed. */
typedef struct {
    const uint8_t *bitmap;
    size_t marked;
} Census;

/* Checks the whole field, except for the content of a CCSDS stream. If that is damaged, later calls set `fault`
 * and write values that mean nothing. */
Fault open_decoder(Decoder *decoder, const Kernels *kernels, const Field *field, size_t points,
                   size_t item_size, Census *census);

/* As open_decoder for float32, but it reads a CCSDS stream through, so that no later call can fail. */
Fault open_and_check(Decoder *decoder, const Kernels *kernels, const Field *field, size_t points, Census *census);

/* Returns the fault that has shown since the decoder was opened. It first follows a CCSDS stream to its end, without
 * decoding, since damage that has spoiled a value may show only there. The decoder gives no more values afterwards. */
Fault finish_decoder(Decoder *decoder);

/* Makes sure that the table holds the cursor's group, and returns its index there. */
size_t load_group(Decoder *decoder);

/* Writes exactly the next n values, at most a block, taking no notice of the bitmap. */
void next_values(Decoder *decoder, size_t n, void *out, Hint hint);

/* Passes over any number of values, at a fraction of the cost of decoding them. */
void skip_values(Decoder *decoder, size_t n);

/* Template 5.42: whether its options make sense, exactly the next n values, and passing over n. */
Fault check_stream(const Field *field);
void next_of_stream(Decoder *decoder, size_t n, void *out, Hint hint);
void skip_in_stream(Decoder *decoder, size_t n);

/* Template 5.200: whether the runs add up, exactly the next n values, and passing over n. */
Fault check_runs(const Field *field);
void next_runs(Decoder *decoder, size_t n, void *out);
void skip_runs(Decoder *decoder, size_t n);

#endif
