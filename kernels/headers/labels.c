/* Takes the run's time out of a file's headers; walk.h says what for. Offsets count from 0. */
#include <stdlib.h>
#include <string.h>

#include "walk.h"

enum {
    REFERENCE_TIME = 12, /* in section 1 */
    DATE = 7,            /* octets, from the year to the second */
    LENGTH_UNIT = 14,    /* from the end of an interval to the unit of its length */
    /* A time that lies within a century of such a run is within grib.limits. */
    FIRST_YEAR = 1800,
    LAST_YEAR = 2150,
};

/* Code table 4.4: from a month to a century. */
static bool is_calendar_unit(uint8_t unit) { return 3 <= unit && unit <= 7; }

/* The seconds since the year 1, or -1 for what is no date. */
static int64_t seconds_of(const uint8_t *date)
{
    static const int DAYS_BEFORE[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    int64_t year = number_at(date, 2), month = date[2], day = date[3];
    if (year < 1 || year > 9999 || month < 1 || month > 12 || date[4] > 23 || date[5] > 59 || date[6] > 59)
        return -1;
    bool is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    if (day < 1 || day > DAYS_BEFORE[month] - DAYS_BEFORE[month - 1] + (is_leap && month == 2))
        return -1;
    int64_t years = year - 1;
    int64_t days = 365 * years + years / 4 - years / 100 + years / 400;
    days += DAYS_BEFORE[month - 1] + (is_leap && month > 2) + day - 1;
    return ((days * 24 + date[4]) * 60 + date[5]) * 60 + date[6];
}

static bool add_contexts(const Buffer *contexts, const uint8_t *run, Buffer *labels)
{
    for (const uint8_t *at = contexts->at; at < contexts->at + contexts->size; at += 1 + pair_size(at + 1)) {
        uint8_t *copy = append(labels, at, 1 + pair_size(at + 1));
        if (!copy || memcmp(copy + 1 + REFERENCE_TIME, run, DATE))
            return false;
        memset(copy + 1 + REFERENCE_TIME, 0, DATE);
    }
    return true;
}

/* Puts the seconds since the run in the place of an interval's end. */
static bool count_from_run(uint8_t *section, size_t length, TimeOctets times, int64_t run)
{
    if (!times.unit || length <= times.unit || is_calendar_unit(section[times.unit]))
        return false;
    if (!times.end)
        return true;
    if (length <= (size_t)times.end + LENGTH_UNIT || is_calendar_unit(section[times.end + LENGTH_UNIT]))
        return false;
    int64_t end = seconds_of(section + times.end);
    for (size_t i = 0; i < DATE; i++)
        section[times.end + i] = (uint8_t)((uint64_t)(end - run) >> 8 * i);
    return end >= 0;
}

/* Of one field: the number of its context, and then its section 4. */
typedef struct {
    const uint8_t *at;
    size_t size;
    Record *record;
} Label;

/* Equal labels stay in the order of the file. Labels of different sizes differ within the shorter. */
static int compare_labels(const void *one, const void *other)
{
    const Label *a = one, *b = other;
    int order = memcmp(a->at, b->at, a->size < b->size ? a->size : b->size);
    return order ? order : (a->record > b->record) - (a->record < b->record);
}

/* Writes a label for each field, and its bytes into `room`. */
static bool label_fields(Headers *headers, Templates templates, int64_t run, uint8_t *room, Label *labels)
{
    Record *record = (Record *)headers->records.at;
    const uint8_t *section = headers->sections.at;
    for (size_t left = headers->records.size / sizeof *record; left; left--, record++, section += pair_size(section)) {
        size_t length = record->product_length, template = length < 9 ? templates.count : number_at(section + 7, 2);
        memcpy(room, &record->context, sizeof record->context);
        uint8_t *copy = memcpy(room + sizeof record->context, section, length);
        if (template >= templates.count || !count_from_run(copy, length, templates.times[template], run))
            return false;
        *labels++ = (Label){room, sizeof record->context + length, record};
        room = copy + length;
    }
    return true;
}

bool labels_without_run(Headers *headers, Templates templates, Buffer *out)
{
    const uint8_t *run = headers->contexts.at + 1 + REFERENCE_TIME;
    uint32_t year = number_at(run, 2);
    if (seconds_of(run) < 0 || year < FIRST_YEAR || year > LAST_YEAR || !add_contexts(&headers->contexts, run, out))
        return false;

    size_t count = headers->records.size / sizeof(Record);
    Label *labels = malloc(count * sizeof *labels);
    uint8_t *room = malloc(headers->sections.size); /* a section 5 is longer than the number of a context */
    bool is_done = labels && room && label_fields(headers, templates, seconds_of(run), room, labels);
    if (is_done)
        qsort(labels, count, sizeof *labels, compare_labels);
    for (size_t rank = 0; is_done && rank < count; rank++) {
        labels[rank].record->rank = (uint32_t)rank;
        is_done = append(out, labels[rank].at, labels[rank].size);
    }
    free(labels);
    free(room);
    return is_done;
}
