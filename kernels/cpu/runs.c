/* Template 5.200. A code up to the highest level starts a run of that level; the higher codes that follow
 * it are the digits of its length less one, lowest first. Level 0 is missing. */
#include "decoder.h"

/* Reads one code, and sets run->left to the number of values that it adds. */
static inline void read_code(const Field *field, Run *run)
{
    /* Any digit but 0 of this weight makes a run longer than any field, and cannot overflow. */
    const uint64_t heaviest = 1ull << 32;
    uint32_t code = read_bits(field->data, run->bit, field->bits);
    run->bit += field->bits;
    if (code <= field->level_count) {
        run->level = code;
        run->left = run->weight = 1;
    } else {
        run->left = (code - field->level_count - 1) * run->weight;
        run->weight *= (1u << field->bits) - 1 - field->level_count;
        run->weight = run->weight < heaviest ? run->weight : heaviest;
    }
}

Fault check_runs(const Field *field)
{
    uint64_t available = 8 * (uint64_t)field->data.size, total = 0;
    if (read_bits(field->data, 0, field->bits) > field->level_count)
        return FAULT_RUNS;
    Run run = {0};
    while (total < field->size && run.bit + field->bits <= available) {
        read_code(field, &run);
        total += run.left;
    }
    /* The data ends with the code that completes the count; less than an octet of padding may follow. */
    return total == field->size && available - run.bit < 8 ? SOUND : FAULT_RUNS;
}

void next_runs(Decoder *decoder, size_t n, void *out)
{
    const Field *field = decoder->field;
    size_t size = item_size_of(&decoder->scaling);
    Run run = decoder->run;
    for (size_t done = 0; done < n;) {
        while (run.left == 0)
            read_code(field, &run);
        double value = run.level ? scaled(field->levels[run.level - 1], &decoder->scaling) : NAN;
        size_t length = least(run.left, n - done);
        if (length == 1)
            store(out, done, size, value);
        else
            decoder->kernels->fill(value, length, size, item(out, done, size));
        run.left -= length;
        done += length;
    }
    decoder->run = run;
}

void skip_runs(Decoder *decoder, size_t n)
{
    Run *run = &decoder->run;
    while (n > run->left) {
        n -= run->left;
        read_code(decoder->field, run);
    }
    run->left -= n;
}
