/* Ensemble statistics while decoding: one decoder a field, all advanced a block at a time. */
#include <stdlib.h>

#include "points.h"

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

/* Writes exactly the points of one block into each row, from `column` on. */
static void reduce_block(const Reduction *reduction, Block block, size_t column)
{
    const Kernels *kernels = reduction->kernels;
    const Panel *panel = &reduction->panel;
    Marks marks;
    read_marks(kernels, reduction->bitmap, block, &marks);
    Decoder *decoders = reduction->decoders;
    for (size_t m = 0; m < panel->member_count; m++) {
        const Member *member = &reduction->ensemble.members[m];
        float *values = panel->members + m * ROOM;
        /* The first few members each prefetch one row of the statistics. */
        Hint hint = m < reduction->out.rows ? row_at(reduction->out, m, column) : values;
        next_member(member, decoders, block, reduction->bitmap ? &marks : NULL, values, hint);
        decoders += member->added + member->subtracted;
    }
    kernels->summarise(panel, marks.marked);
    for (size_t k = 0; k < panel->statistic_count; k++) {
        float *to = row_at(reduction->out, k, column);
        if (marks.marked == block.n)
            memcpy(to, panel->results + k * ROOM, block.n * sizeof(float));
        else
            kernels->expand(marks.at, block.n, panel->results + k * ROOM, sizeof(float), to);
    }
}

static Outcome run_reduction(Reduction *reduction, size_t points, Parts parts)
{
    Census census = {0};
    for (size_t i = 0; i < reduction->ensemble.field_count; i++)
        if (open_decoder(&reduction->decoders[i], reduction->kernels, &reduction->ensemble.fields[i], points,
                         sizeof(float), &census))
            return DAMAGED;
    reduction->bitmap = common_bitmap(reduction->ensemble, points);
    for (Walk walk = {.parts = parts}; next_block(&walk);)
        reduce_block(reduction, walk.block, walk.column);
    for (size_t i = 0; i < reduction->ensemble.field_count; i++)
        if (finish_decoder(&reduction->decoders[i]))
            return DAMAGED;
    return DONE;
}

/* The caller gives `members` to free_aligned. It is NULL if memory has run out. */
static Panel new_panel(size_t members, const Statistic *statistics, size_t statistic_count)
{
    size_t bytes = (members + statistic_count) * ROOM * sizeof(float);
    float *rows = allocate_aligned(64, bytes);
    if (!rows)
        return (Panel){0};
    memset(rows, 0, bytes);
    return (Panel){rows, rows + members * ROOM, statistics, members, statistic_count};
}

Outcome reduce_ensemble(const Kernels *kernels, Ensemble ensemble, size_t points, Parts parts,
                        const Statistic *statistics, Output out)
{
    if (ensemble.member_count == 0) {
        kernels->fill(NAN, out.rows * out.points, sizeof(float), out.at);
        return DONE;
    }
    Panel panel = new_panel(ensemble.member_count, statistics, out.rows);
    Decoder *decoders = allocate_aligned(_Alignof(Decoder), (ensemble.field_count + 1) * sizeof(Decoder));
    Outcome outcome = NO_MEMORY;
    if (panel.members && decoders)
        outcome = run_reduction(&(Reduction){kernels, ensemble, decoders, NULL, panel, out}, points, parts);
    free_aligned(panel.members);
    free_aligned(decoders);
    return outcome;
}

Outcome summarise_rows(const Kernels *kernels, Output members, const Statistic *statistics, Output out)
{
    Panel panel = new_panel(members.rows, statistics, out.rows);
    if (!panel.members)
        return NO_MEMORY;
    for (size_t first = 0; first < out.points; first += BLOCK) {
        size_t n = least(BLOCK, out.points - first);
        for (size_t m = 0; m < members.rows; m++)
            memcpy(panel.members + m * ROOM, row_at(members, m, first), n * sizeof(float));
        kernels->summarise(&panel, n);
        for (size_t k = 0; k < out.rows; k++)
            memcpy(row_at(out, k, first), panel.results + k * ROOM, n * sizeof(float));
    }
    free_aligned(panel.members);
    return DONE;
}
