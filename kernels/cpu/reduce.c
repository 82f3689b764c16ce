/* Ensemble statistics while decoding: one decoder a field, all advanced a block at a time. */
#include <stdlib.h>

#include "decoder.h"

typedef struct {
    const Kernels *kernels;
    Ensemble ensemble;
    Decoder *decoders;
    const uint8_t *bitmap; /* if every field has this one, it is applied to the statistics alone */
    Panel panel;
    Output out;
} Reduction;

static float *row_at(Output out, size_t row, size_t point)
{
    return (float *)out.at + row * out.points + point;
}

static const uint8_t *common_bitmap(Ensemble ensemble, size_t points)
{
    const uint8_t *first = ensemble.field_count ? ensemble.fields[0].bitmap.at : NULL;
    for (size_t i = 0, checked = 0; i < ensemble.field_count; checked = i++) {
        const Field *field = &ensemble.fields[i];
        const uint8_t *known = ensemble.fields[checked].bitmap.at;
        if (!field->has_bitmap ||
            (field->bitmap.at != known && memcmp(field->bitmap.at, known, (points + 7) / 8)))
            return NULL;
    }
    return first;
}

/* The least float32 that is not below -tolerance. */
static float lowest_forgiven(double tolerance)
{
    float lowest = (float)-tolerance;
    return lowest < -tolerance ? nextafterf(lowest, 0) : lowest;
}

/* Writes exactly n items. */
static void next_field(const Reduction *reduction, Decoder *decoder, size_t first, size_t n, float *out)
{
    /* The first few fields each prefetch one row of the statistics. */
    size_t index = (size_t)(decoder - reduction->decoders);
    Hint hint = index < reduction->out.rows ? row_at(reduction->out, index, first) : out;
    if (reduction->bitmap)
        next_values(decoder, n, out, hint);
    else
        next_points(decoder, first, n, out, hint);
}

/* Writes exactly n items. */
static void next_member(const Reduction *reduction, const Member *member, Decoder *decoders, size_t first,
                        size_t n, float *out)
{
    ALIGNED float values[BLOCK];
    const float *others = NULL;
    if (member->added == 1 && member->subtracted <= 1) {
        /* One float32 subtraction gives the bits of a float64 one that is then rounded. */
        next_field(reduction, &decoders[0], first, n, out);
        if (member->subtracted) {
            next_field(reduction, &decoders[1], first, n, values);
            others = values;
        }
    } else {
        double totals[BLOCK] = {0};
        for (size_t k = 0; k < member->added + member->subtracted; k++) {
            next_field(reduction, &decoders[k], first, n, values);
            for (size_t i = 0; i < n; i++)
                totals[i] += k < member->added ? values[i] : -values[i];
        }
        for (size_t i = 0; i < n; i++)
            out[i] = (float)totals[i];
    }
    if (others || member->tolerance > 0)
        reduction->kernels->subtract(out, others, lowest_forgiven(member->tolerance), n);
}

/* Writes exactly n points of each row, from `first` on. */
static void reduce_block(const Reduction *reduction, size_t first, size_t n)
{
    const Kernels *kernels = reduction->kernels;
    const Panel *panel = &reduction->panel;
    size_t marked = reduction->bitmap ? kernels->count(reduction->bitmap + first / 8, n) : n;
    Decoder *decoders = reduction->decoders;
    for (size_t m = 0; m < panel->member_count; m++) {
        const Member *member = &reduction->ensemble.members[m];
        next_member(reduction, member, decoders, first, marked, panel->members + m * ROOM);
        decoders += member->added + member->subtracted;
    }
    kernels->summarise(panel, marked);
    for (size_t k = 0; k < panel->statistic_count; k++) {
        float *to = row_at(reduction->out, k, first);
        if (marked == n)
            memcpy(to, panel->results + k * ROOM, n * sizeof(float));
        else
            kernels->expand(reduction->bitmap + first / 8, n, panel->results + k * ROOM, sizeof(float), to);
    }
}

static Outcome run_reduction(Reduction *reduction)
{
    Output out = reduction->out;
    Census census = {0};
    for (size_t i = 0; i < reduction->ensemble.field_count; i++)
        if (open_decoder(&reduction->decoders[i], reduction->kernels, &reduction->ensemble.fields[i],
                         out.points, sizeof(float), &census))
            return DAMAGED;
    reduction->bitmap = common_bitmap(reduction->ensemble, out.points);
    for (size_t first = 0; first < out.points; first += BLOCK)
        reduce_block(reduction, first, least(BLOCK, out.points - first));
    return REDUCED;
}

Outcome reduce_ensemble(const Kernels *kernels, Ensemble ensemble, const Statistic *statistics, Output out)
{
    if (ensemble.member_count == 0) {
        kernels->fill(NAN, out.rows * out.points, sizeof(float), out.at);
        return REDUCED;
    }
    size_t bytes = (ensemble.member_count + out.rows) * ROOM * sizeof(float);
    float *rows = aligned_alloc(64, bytes);
    Decoder *decoders = aligned_alloc(_Alignof(Decoder), (ensemble.field_count + 1) * sizeof(Decoder));
    Outcome outcome = NO_MEMORY;
    if (rows && decoders) {
        memset(rows, 0, bytes);
        Panel panel = {rows, rows + ensemble.member_count * ROOM, statistics, ensemble.member_count,
                       out.rows};
        outcome = run_reduction(&(Reduction){kernels, ensemble, decoders, NULL, panel, out});
    }
    free(rows);
    free(decoders);
    return outcome;
}
