/* Every function that returns a bool returns false to leave the datagram to Python. */
#include "fast.h"

#include <stdbool.h>
#include <string.h>

#define RECENT_WORDS 2048
#define MAX_DATAGRAM 65535
#define FIRST_BIT (UINT64_C(1) << 63)

typedef struct {
    const uint8_t *data, *end;
    fast_head *head;
    int64_t budget;
    fast_columns *out;
    size_t recent[RECENT_WORDS]; /* by hash, 1 more than the place of a word */
    fast_value slots[FAST_MAX_STEPS];
} decoder;

typedef const uint8_t *cursor;

/* The map's first bit becomes the top one. */
static inline bool read_map(cursor *at, cursor end, uint64_t *map) {
    *map = 0;
    for (int shift = 57; shift > 0 && *at < end; shift -= 7) {
        uint8_t byte = *(*at)++;
        *map |= (uint64_t)(byte & 127) << shift;
        if (byte & 128) return true;
    }
    return false;
}

static inline bool read_integer(cursor *at, cursor end, bool is_signed, bool nullable, fast_value *value) {
    cursor p = *at;
    if (p == end) return false;
    uint8_t byte = *p++;
    int64_t number = (byte & 127) - (is_signed && byte & 64 ? 128 : 0);
    if (byte < 128) {
        /* Nine bytes cannot overflow. */
        for (cursor stop = end - p > 8 ? p + 8 : end; byte < 128 && p < stop;)
            byte = *p++, number = number * 128 + (byte & 127);
        if (byte < 128) {
            if (p == end || *p < 128 || number > INT64_MAX / 128 || number < INT64_MIN / 128) return false;
            number = number * 128 + (*p++ & 127);
        }
    }
    value->present = !nullable || number;
    value->number = number - (nullable && number > 0);
    *at = p;
    return true;
}

/* Strings repeat, so Python makes each only once. One that has been forgotten is just listed again. */
static int64_t word_of(decoder *d, cursor text, int64_t size, uint8_t kind) {
    uint32_t hash = kind;
    for (int64_t n = 0; n < size; n++) hash = hash * 31 + text[n];
    size_t *recent = &d->recent[hash % RECENT_WORDS];
    if (*recent) {
        const fast_word *word = &d->out->words[*recent - 1];
        int64_t same = 0;
        if (word->size == size && word->kind == kind) {
            while (same < size && d->data[word->start + same] == text[same]) same++;
            if (same == size) return (int64_t)*recent - 1;
        }
    }
    d->out->words[d->out->word_count++] = (fast_word){text - d->data, size, kind};
    *recent = d->out->word_count;
    return (int64_t)*recent - 1;
}

static inline bool read_string(decoder *d, cursor *at, const fast_step *step, fast_value *value) {
    cursor text = *at, p = text;
    if (step->kind == FAST_ASCII) {
        do {
            if (p == d->end) return false;
        } while (*p++ < 128);
        /* Leading zeros tell null and the empty string from text. */
        if (step->optional && !(*text & 127)) text++;
        value->present = text < p;
        if (text < p && !(*text & 127)) text++;
    } else {
        if (!read_integer(&p, d->end, false, step->optional, value) || value->number > d->end - p) return false;
        text = p, p += value->number;
    }
    value->number = d->out && value->present ? word_of(d, text, p - text, step->kind) : 0;
    *at = p;
    return true;
}

static inline bool read_decimal(cursor *at, cursor end, bool nullable, fast_value *value) {
    if (!read_integer(at, end, true, nullable, value)) return false;
    if (!value->present) return true;
    if (value->number < -126 || value->number > 126) return false;
    value->exponent = (int32_t)value->number;
    return read_integer(at, end, true, false, value);
}

static bool read_value(decoder *d, cursor *at, const fast_step *step, fast_value *value) {
    if (step->kind == FAST_DECIMAL) return read_decimal(at, d->end, step->optional, value);
    if (step->kind >= FAST_ASCII && step->kind <= FAST_BYTES) return read_string(d, at, step, value);
    return read_integer(at, d->end, step->kind == FAST_SIGNED, step->optional, value);
}

static inline bool add(int64_t *sum, int64_t more) {
    if (more > 0 ? *sum > INT64_MAX - more : *sum < INT64_MIN - more) return false;
    *sum += more;
    return true;
}

static bool read_delta(decoder *d, cursor *at, const fast_step *step, fast_value *value) {
    fast_value *slot = &d->slots[step->slot];
    const fast_value *base = slot->defined ? slot : &step->initial;
    if (!(step->kind == FAST_DECIMAL ? read_decimal(at, d->end, step->optional, value)
                                     : read_integer(at, d->end, true, step->optional, value)))
        return false;
    if (!value->present) return true;
    if ((slot->defined && !slot->present) || !add(&value->number, base->number)) return false;
    value->exponent += base->exponent;
    *slot = *value, slot->defined = true;
    return true;
}

/* A field by its operator. */
static bool read_field(decoder *d, cursor *at, const fast_step *step, uint64_t *map, fast_value *value) {
    bool bit = step->takes_bit && *map & FIRST_BIT;
    *map <<= step->takes_bit;
    *value = (fast_value){0};
    fast_value *slot = &d->slots[step->slot];
    switch (step->rule) {
    case FAST_PLAIN: return read_value(d, at, step, value);
    case FAST_DELTA: return read_delta(d, at, step, value);
    case FAST_CONSTANT:
        if (bit || !step->optional) *value = step->initial;
        return true;
    case FAST_DEFAULT:
        if (bit) return read_value(d, at, step, value);
        *value = step->initial;
        return true;
    default:
        if (bit) {
            if (!read_value(d, at, step, value)) return false;
        } else {
            *value = slot->defined ? *slot : step->initial;
            bool grows = step->rule == FAST_INCREMENT && slot->defined && slot->present;
            if (grows && !add(&value->number, 1)) return false;
        }
        *slot = *value, slot->defined = true;
        return value->present || step->optional;
    }
}

static bool read_split(decoder *d, cursor *at, const fast_step *step, uint64_t *map, fast_value *value) {
    if (!read_field(d, at, step + 1, map, value)) return false;
    if (!value->present) return true;
    int64_t exponent = value->number;
    if (exponent < -63 || exponent > 63 || !read_field(d, at, step + 2, map, value)) return false;
    value->exponent = (int32_t)exponent;
    return true;
}

/* Checks a value that is present, and puts it in its column. */
static inline bool keep(decoder *d, const fast_step *step, size_t row, int64_t number, int32_t exponent) {
    if (number < step->low || number > step->high || exponent < -63 || exponent > 63) return false;
    if (step->role) *(step->role == FAST_NUMBER ? &d->head->sequence : &d->head->sent) = number;
    fast_columns *out = d->out;
    if (out) {
        size_t first = step->place * out->capacity;
        if (!out->filled[step->place]++) memset(out->numbers + first, 0, out->capacity * sizeof number);
        out->numbers[first + row] = number;
        out->marks[first + row] = (uint8_t)(128 + exponent);
    }
    return true;
}

static cursor read_body(decoder *d, cursor at, const fast_step *step, size_t count, uint64_t map, size_t row);

/* A field of any kind, with its entries. Returns where it ends, or NULL. */
static cursor read_step(decoder *d, cursor at, const fast_step *step, uint64_t *map, size_t row) {
    fast_value value = {.number = 1};
    if (step->kind == FAST_GROUP) {
        value.present = !step->optional || *map & FIRST_BIT;
        *map <<= step->optional;
    } else if (!(step->kind == FAST_SPLIT ? read_split(d, &at, step, map, &value)
                                          : read_field(d, &at, step, map, &value))) {
        return NULL;
    }
    if (!value.present) return at;
    if (!keep(d, step, row, value.number, value.exponent)) return NULL;
    if (step->kind <= FAST_SPLIT) return at;
    if ((d->head->entries += value.number) > d->budget) return NULL;
    for (int64_t left = value.number; at && left; left--) {
        uint64_t bits = 0;
        if (step->has_map && !read_map(&at, d->end, &bits)) return NULL;
        at = read_body(d, at, step + 1, step->inner, bits, d->out ? (size_t)d->out->rows[step->place]++ : 0);
    }
    return at;
}

/* The fields of a message or an entry. Most have no operator or are constants, and those have
 * short ways of their own. */
static cursor read_body(decoder *d, cursor at, const fast_step *step, size_t count, uint64_t map, size_t row) {
    const cursor end = d->end;
    for (const fast_step *stop = step + count; step < stop; step++) {
        fast_value value;
        bool plain = step->rule == FAST_PLAIN && at < end;
        if (plain && *at == 128 && step->optional && step->kind <= FAST_BYTES) {
            at++;
        } else if (plain && step->kind <= FAST_SIGNED) {
            if (*at > 128 && *at < 192) value.present = true, value.number = *at++ - 128 - step->optional;
            else if (!read_integer(&at, end, step->kind == FAST_SIGNED, step->optional, &value)) return NULL;
            if (value.present && !keep(d, step, row, value.number, 0)) return NULL;
        } else if (plain && step->kind == FAST_DECIMAL) {
            if (!read_decimal(&at, end, step->optional, &value)) return NULL;
            if (value.present && !keep(d, step, row, value.number, value.exponent)) return NULL;
        } else if (plain && step->kind == FAST_ASCII && *at > 128) {
            if (!keep(d, step, row, d->out ? word_of(d, at, 1, FAST_ASCII) : 0, 0)) return NULL;
            at++;
        } else if (step->rule == FAST_CONSTANT && !step->optional && step->kind <= FAST_BYTES) {
            if (!keep(d, step, row, step->initial.number, step->initial.exponent)) return NULL;
        } else {
            if (!(at = read_step(d, at, step, &map, row))) return NULL;
            step += step->inner;
        }
    }
    return at;
}

/* A message's presence map and its template's id. Returns the template's place, or -1. */
static int64_t read_start(cursor *at, cursor end, const fast_template *templates, size_t count, uint64_t *map) {
    fast_value id;
    if (!read_map(at, end, map) || !(*map & FIRST_BIT) || !read_integer(at, end, false, false, &id)) return -1;
    *map <<= 1;
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = (low + high) / 2;
        if (templates[middle].id < id.number) low = middle + 1;
        else high = middle;
    }
    return low < count && templates[low].id == id.number ? (int64_t)low : -1;
}

void fast_decode(const fast_template *templates, size_t template_count, int preamble, const uint8_t *data,
                 const int64_t *starts, const int64_t *lengths, size_t count, fast_head *heads,
                 fast_columns *out) {
    decoder d = {.data = data, .out = out};
    for (size_t row = 0; row < count; row++) {
        fast_head *head = d.head = &heads[row];
        *head = (fast_head){.layout = -1, .reset = -1, .sequence = -1};
        if (lengths[row] < (preamble ? 4 : 0) || lengths[row] > MAX_DATAGRAM) continue;
        cursor start = data + starts[row], at = start + (preamble ? 4 : 0);
        d.end = start + lengths[row];
        /* Entries can take no bytes at all. This keeps the columns in proportion to the input. */
        d.budget = lengths[row] < FAST_MAX_ENTRIES ? lengths[row] : FAST_MAX_ENTRIES;
        uint64_t map;
        int64_t layout = read_start(&at, d.end, templates, template_count, &map);
        if (layout >= 0 && !templates[layout].count)
            head->reset = layout, layout = read_start(&at, d.end, templates, template_count, &map);
        if (layout < 0) continue;
        memset(d.slots, 0, templates[layout].slots * sizeof *d.slots);
        bool whole = read_body(&d, at, templates[layout].steps, templates[layout].count, map, row) == d.end;
        int64_t number = preamble ? start[0] | start[1] << 8 | start[2] << 16 | (int64_t)start[3] << 24 : 0;
        if (whole && head->sequence >= 0 && (!preamble || head->sequence == number)) head->layout = layout;
        else head->entries = 0;
    }
}
