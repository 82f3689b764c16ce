/* points.h says what each of these does. */
#include "points.h"

static const uint8_t *bitmap_of(const Decoder *decoder)
{
    return decoder->field->has_bitmap ? decoder->field->bitmap.at : NULL;
}

/* How many of the points from `first` up to `end` have a value. */
static size_t count_marked(const Kernels *kernels, const uint8_t *bitmap, size_t first, size_t end)
{
    if (!bitmap)
        return end - first;
    const uint8_t *at = bitmap + first / 8;
    size_t before = first % 8 ? (size_t)__builtin_popcount(at[0] >> (8 - first % 8)) : 0;
    return kernels->count(at, first % 8 + end - first) - before;
}

void read_marks(const Kernels *kernels, const uint8_t *bitmap, Block block, Marks *marks)
{
    marks->marked = count_marked(kernels, bitmap, block.first, block.first + block.n);
    if (marks->marked == block.n)
        return;
    const uint8_t *at = marks->at = bitmap + block.first / 8;
    unsigned shift = block.first % 8;
    if (shift == 0)
        return;
    size_t last = (shift + block.n - 1) / 8;
    for (size_t i = 0; i < last; i++)
        marks->shifted[i] = (uint8_t)(at[i] << shift | at[i + 1] >> (8 - shift));
    if (8 * last < block.n)
        marks->shifted[last] = (uint8_t)(at[last] << shift);
    marks->at = marks->shifted;
}

void seek(Decoder *decoder, size_t point)
{
    size_t nearest = point / WAYPOINT_SPACING;
    if (decoder->waypoints && nearest * WAYPOINT_SPACING > decoder->point) {
        decoder->place = decoder->waypoints[nearest];
        decoder->point = nearest * WAYPOINT_SPACING;
    }
    if (point > decoder->point && decoder->form != CONSTANT)
        skip_values(decoder, count_marked(decoder->kernels, bitmap_of(decoder), decoder->point, point));
    decoder->point = point;
}

void find_waypoints(const Decoder *opened, size_t points, Waypoint *waypoints)
{
    Decoder decoder = *opened;
    for (size_t point = 0; point < points; point += WAYPOINT_SPACING, waypoints++) {
        seek(&decoder, point);
        *waypoints = decoder.place;
    }
}

void next_marked(Decoder *decoder, Block block, size_t marked, void *out, Hint hint)
{
    if (block.first != decoder->point)
        seek(decoder, block.first);
    next_values(decoder, marked, out, hint);
    decoder->point += block.n;
}

void next_points(Decoder *decoder, Block block, void *out, Hint hint)
{
    Marks marks;
    read_marks(decoder->kernels, bitmap_of(decoder), block, &marks);
    if (marks.marked == block.n) {
        next_marked(decoder, block, block.n, out, hint);
        return;
    }
    Values values;
    next_marked(decoder, block, marks.marked, &values, hint);
    decoder->kernels->expand(marks.at, block.n, &values, item_size_of(&decoder->scaling), out);
}

static void next_term(Decoder *decoder, Block block, const Marks *marks, float *out, Hint hint)
{
    if (marks)
        next_marked(decoder, block, marks->marked, out, hint);
    else
        next_points(decoder, block, out, hint);
}

/* The least float32 that is not below -tolerance. */
static float lowest_forgiven(double tolerance)
{
    float lowest = (float)-tolerance;
    return lowest < -tolerance ? nextafterf(lowest, 0) : lowest;
}

void next_member(const Member *member, Decoder *decoders, Block block, const Marks *marks, float *out,
                 Hint hint)
{
    ALIGNED float values[BLOCK];
    const float *others = NULL;
    size_t n = marks ? marks->marked : block.n;
    if (member->added == 1 && member->subtracted <= 1) {
        /* One float32 subtraction gives the bits of a float64 one that is then rounded. */
        next_term(&decoders[0], block, marks, out, hint);
        if (member->subtracted) {
            next_term(&decoders[1], block, marks, values, values);
            others = values;
        }
    } else {
        double totals[BLOCK] = {0};
        for (size_t k = 0; k < member->added + member->subtracted; k++) {
            next_term(&decoders[k], block, marks, values, hint);
            for (size_t i = 0; i < n; i++)
                totals[i] += k < member->added ? values[i] : -values[i];
        }
        for (size_t i = 0; i < n; i++)
            out[i] = (float)totals[i];
    }
    if (others || member->tolerance > 0)
        decoders->kernels->subtract(out, others, lowest_forgiven(member->tolerance), n);
}
