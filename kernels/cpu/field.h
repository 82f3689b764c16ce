/* A packed field, and what the library does with one. Nothing here knows about Python.
 *
 * Section 7 of templates 5.2 and 5.3 holds, each part padded to a whole octet: the first values and
 * the overall minimum (5.3 only); a reference, a width and a length for each group; the codes.
 *
 *     Y = code + reference of its group + minimum
 *     X = Y, its running sum, or the running sum of that, for order 0, 1 or 2
 *     value = (R + X * 2^E) * 10^-D
 *
 * Template 5.0 is the same with one group and no table. Template 5.4 holds the values themselves, and
 * template 5.42 the X in the code that ccsds.h describes.
 */
#ifndef GPUDECODE_FIELD_H
#define GPUDECODE_FIELD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "../headers/record.h"

typedef struct Kernels Kernels;

/* Neither padded nor aligned. */
typedef struct {
    const uint8_t *at;
    size_t size;
} Bytes;

/* The numbers of backends.protocol.Fault. */
typedef enum { SOUND, FAULT_BITMAP, FAULT_TABLE, FAULT_WIDTH, FAULT_LENGTHS, FAULT_SHORT, FAULT_RUNS, FAULT_CODEC } Fault;

/* As grib.packing.Packing and backends.protocol.Packed. */
typedef struct {
    uint32_t template, size, bits;
    double reference;
    int binary_scale, decimal_scale;
    Groups groups;
    Ccsds ccsds;
    int32_t *levels;
    size_t level_count;
    Bytes data, bitmap;
    bool has_bitmap;
} Field;

/* As statistics.Kind and statistics.Statistic. */
typedef enum { COUNT, MEAN, SPREAD, MINIMUM, MAXIMUM, PERCENTILE, GE, GT, LE, LT, KINDS } Kind;
typedef struct {
    Kind kind;
    double parameter;
} Statistic;

/* As backends.protocol.Member. Its fields lie together, those that are added first. */
typedef struct {
    size_t added, subtracted;
    double tolerance;
} Member;

typedef struct {
    const Field *fields;
    const Member *members;
    size_t field_count, member_count;
} Ensemble;

/* As backends.parts.Parts: stretches of a field's points, which ascend and do not overlap. */
typedef struct {
    const uint32_t *starts, *lengths;
    size_t count;
} Parts;

/* A value becomes (value - mean) / deviation. */
typedef struct {
    float mean, deviation;
} Normalisation;

/* Rows of float16, float32 or float64, one after another. */
typedef struct {
    void *at;
    size_t rows, points, item_size;
} Output;

/* The instruction sets that this processor runs, best first; NULL past the last. */
const Kernels *instruction_set(size_t index);

/* Whether section 5 lies within the limits that grib.packing sets. The functions below take only
 * such fields, and then trust neither their counts nor their bytes. The bytes must not change meanwhile. */
bool within_limits(const Field *field);

/* Sets faults[i] as decoding field i would. It reads the field's tables and its bitmap, and no value
 * but those of a CCSDS stream. */
void check_fields(const Kernels *kernels, const Field *fields, size_t count, size_t points, Fault *faults);

/* Decodes field i into row i and sets faults[i]. */
void decode_fields(const Kernels *kernels, const Field *fields, Output out, size_t threads, Fault *faults);

/* The same for parts, into rows of float32. A CCSDS sample that is too wide is a fault only near a part. */
void decode_parts(const Kernels *kernels, const Field *fields, size_t points, Parts parts, Output out, Fault *faults);

/* The same for fields that lie in a file. Returns false, with `out` undefined, unless all could be read and are sound. */
bool decode_from_file(const Kernels *kernels, Stretch file, const Record *records, size_t points, Parts parts,
                      Output out);

/* Writes statistic i into row i, which is float32 and has the parts one after another. */
typedef enum { DONE, DAMAGED, NO_MEMORY } Outcome;
Outcome reduce_ensemble(const Kernels *kernels, Ensemble ensemble, size_t points, Parts parts,
                        const Statistic *statistics, Output out);

/* The same for one or more members that are decoded already, as rows of float32 that are as long as those of `out`. */
Outcome summarise_rows(const Kernels *kernels, Output members, const Statistic *statistics, Output out);

/* Fields that have been checked, and of which any part can be decoded. It points to the fields themselves. */
typedef struct Kept Kept;

/* Sets faults[i] as decoding field i would, and returns NULL if memory runs out. With waypoints, a part
 * costs the same wherever it lies. Without them, all that comes before it is skimmed. */
Kept *keep_fields(const Kernels *kernels, Ensemble ensemble, size_t points, bool with_waypoints, Fault *faults);
size_t kept_bytes(const Kept *kept);
void free_kept(Kept *kept);

/* Writes the parts of member i into row i, which is float16 or float32, unless one of its fields has a fault.
 * There is a normalisation for each member, or NULL. Sets overflows[i] if a finite value is too large for
 * float16. Any number of threads may call it at once. */
Outcome decode_kept(const Kept *kept, Parts parts, const Normalisation *normalisations, Output out,
                    bool *overflows);

#endif
