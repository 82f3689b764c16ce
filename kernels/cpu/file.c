/* Decodes parts of fields straight from their file, and reads little more of a large field than those parts need. */
#include <stdlib.h>

#include "points.h"

enum {
    READ = 1 << 17,   /* bytes at a time, which are still in the cache when they are decoded */
    GAP = 1 << 10,    /* bytes between two fields, up to which one read takes both */
    STRIDE = 1 << 14, /* points that are passed over between two looks at what has been read */
    CALL = 1 << 12,   /* bytes that take as long to copy as one more read takes to begin */
};

/* Room for a stretch of the file. It has been read up to `filled`, but for what a decoder has passed over. */
typedef struct {
    Stretch file;
    uint8_t *at;
    size_t room, least_read;
    uint64_t start, filled, end;
} Window;

static bool move_window(Window *window, uint64_t start, uint64_t end)
{
    if (start > end || end > window->file.size)
        return false;
    if (!window->at || end - start > window->room) {
        free(window->at);
        window->room = (size_t)(end - start);
        window->at = calloc(window->room + 1, 1);
    }
    window->start = window->filled = start;
    window->end = end;
    return window->at != NULL;
}

/* Reads at least from `first` up to `end`, as far as that lies in the window. */
static bool fill(Window *window, uint64_t first, uint64_t end)
{
    first = first > window->filled ? first : window->filled;
    if (first >= end || first >= window->end)
        return true;
    end = end > first + window->least_read ? end : first + window->least_read;
    end = end < window->end ? end : window->end;
    size_t length = (size_t)(end - first);
    window->filled = end;
    return read_at(window->file.handle, window->file.start + first, length, window->at + (first - window->start));
}

static uint64_t end_of(const Record *record) { return record->data_offset + record->data_length; }

/* Makes room for the data of a field, and for that of the small fields that follow it closely. */
static bool cover(Window *window, const Record *record, const Record *last)
{
    uint64_t start = record->data_offset;
    if (window->at && window->start <= start && start <= end_of(record) && end_of(record) <= window->end)
        return true;
    while (record < last && record[1].data_offset - end_of(record) <= GAP && end_of(record + 1) - start <= READ)
        record++;
    return move_window(window, start, end_of(record));
}

static Field field_of(const Record *record, const Window *data, const Window *bitmap)
{
    return (Field){
        .template = record->template,
        .size = record->size,
        .bits = record->bits,
        .reference = record->reference,
        .binary_scale = record->binary_scale,
        .decimal_scale = record->decimal_scale,
        .groups = record->groups,
        .ccsds = record->ccsds,
        .data = {data->at + (record->data_offset - data->start), record->data_length},
        .bitmap = {bitmap->at, (size_t)(bitmap->end - bitmap->start)},
        .has_bitmap = record->bitmap_offset != 0,
    };
}

/* The bytes at the start of the data that opening a decoder reads: the group table, or all of a CCSDS stream. */
static uint64_t head_of(const Field *field)
{
    const Groups *groups = &field->groups;
    uint64_t table_bits = (uint64_t)groups->number * (field->bits + groups->width_bits + groups->length_bits);
    if (field->template == SIMPLE)
        return 0;
    return field->template == CCSDS ? field->data.size : table_bits / 8 + 64;
}

/* Reads what the decoder needs for its next n points. */
static bool read_ahead(Window *data, const Decoder *decoder, size_t n)
{
    if (decoder->form != GROUPED)
        return true;
    uint64_t cursor = data->start + (uint64_t)(decoder->field->data.at - data->at) + decoder->cursor.bit / 8;
    return fill(data, cursor, cursor + n * sizeof(uint32_t) + 1);
}

static bool decode_while_reading(Decoder *decoder, Window *data, Parts parts, float *row)
{
    for (Walk walk = {.parts = parts}; next_block(&walk);) {
        while (decoder->point < walk.block.first) {
            bool skims = decoder->form == GROUPED && decoder->groups.order > 0;
            if (skims && !read_ahead(data, decoder, STRIDE))
                return false;
            seek(decoder, skims ? least(decoder->point + STRIDE, walk.block.first) : walk.block.first);
        }
        if (!read_ahead(data, decoder, walk.block.n))
            return false;
        next_points(decoder, walk.block, row + walk.column, row + walk.column);
    }
    return finish_decoder(decoder) == SOUND;
}

bool decode_from_file(const Kernels *kernels, Stretch file, const Record *records, size_t points, Parts parts,
                      Output out)
{
    Window data = {.file = file}, bitmap = {.file = file};
    Census census = {0};
    Decoder decoder;
    size_t done = 0;
    for (; done < out.rows; done++) {
        const Record *record = &records[done];
        uint64_t marks = record->bitmap_offset, marks_end = marks + (points + 7) / 8;
        if (marks && marks != bitmap.start) {
            census = (Census){0};
            if (!move_window(&bitmap, marks, marks_end) || !fill(&bitmap, marks, marks_end))
                break;
        }
        if (!cover(&data, record, &records[out.rows - 1]))
            break;
        Field field = field_of(record, &data, &bitmap);
        /* In simple packing, the place of any value is known without those before it. */
        data.least_read = field.template == SIMPLE && parts.count * CALL < field.data.size ? 0 : READ;
        if (!within_limits(&field) || field.template == IEEE || field.template == RUN_LENGTH ||
            !fill(&data, record->data_offset, record->data_offset + head_of(&field)) ||
            open_decoder(&decoder, kernels, &field, points, sizeof(float), &census) ||
            !decode_while_reading(&decoder, &data, parts, (float *)out.at + done * out.points))
            break;
    }
    free(data.at);
    free(bitmap.at);
    return done == out.rows;
}
