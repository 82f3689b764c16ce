/* From a field's values to its points: the bitmap, going forward to any point, and sums of fields. */
#ifndef GPUDECODE_POINTS_H
#define GPUDECODE_POINTS_H

#include "decoder.h"

/* Some consecutive points, at most a block. */
typedef struct {
    size_t first, n;
} Block;

/* The part of a bitmap that belongs to a block. */
typedef struct {
    const uint8_t *at; /* its first point is the first bit here */
    size_t marked;
    uint8_t shifted[BLOCK / 8];
} Marks;

/* `bitmap` may be NULL, which marks every point. */
void read_marks(const Kernels *kernels, const uint8_t *bitmap, Block block, Marks *marks);

/* Goes forward to a point, from the last waypoint before it if that is nearer. */
void seek(Decoder *decoder, size_t point);

/* Goes through a field that has just been opened, and writes one waypoint for each WAYPOINT_SPACING points. */
void find_waypoints(const Decoder *opened, size_t points, Waypoint *waypoints);

/* These go forward to a block. The first writes exactly the `marked` values that it has, and the second
 * exactly its points. */
void next_marked(Decoder *decoder, Block block, size_t marked, void *out, Hint hint);
void next_points(Decoder *decoder, Block block, void *out, Hint hint);

/* Writes exactly the points of a block of a member, or only the values that a bitmap marks if all its fields
 * have those `marks`. The decoders are those of its fields. */
void next_member(const Member *member, Decoder *decoders, Block block, const Marks *marks, float *out,
                 Hint hint);

/* The blocks of some parts, in order. Starts with the parts, and otherwise zeroed. */
typedef struct {
    Parts parts;
    size_t index, within; /* the stretch that comes next, and how many of its points are done */
    Block block;
    size_t column; /* where the block goes in a row that has the parts one after another */
} Walk;

static inline bool next_block(Walk *walk)
{
    if (walk->index == walk->parts.count)
        return false;
    size_t length = walk->parts.lengths[walk->index];
    walk->column += walk->block.n;
    walk->block = (Block){walk->parts.starts[walk->index] + walk->within, least(BLOCK, length - walk->within)};
    walk->within += walk->block.n;
    if (walk->within == length) {
        walk->index++;
        walk->within = 0;
    }
    return true;
}

#endif
