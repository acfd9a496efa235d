/* Every function that returns a bool returns false to leave the datagram to Python. */
#include "fast.h"

#include <stdbool.h>
#include <string.h>

#define RECENT_WORDS 2048
#define MAX_DATAGRAM 65535
#define FIRST_BIT (UINT64_C(1) << 63)

typedef struct {
    const uint8_t *data, *end;
    const fast_step *steps;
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

/* The fields of a message or an entry. Returns where they end, or NULL. */
static cursor read_body(decoder *d, cursor at, const fast_step *step, size_t count, uint64_t map, size_t row) {
    const cursor end = d->end;
    const fast_step *const steps = d->steps, *const stop = step + count;
    fast_columns *const out = d->out;
    for (; step < stop; step++) {
        fast_value value = {0};
        /* Today's templates have only plain fields and constants, so those need no call. */
        bool plain = step->rule == FAST_PLAIN && step->kind <= FAST_BYTES;
        if (plain && step->optional && at < end && *at == 128) {
            at++;
            continue;
        } else if (plain && step->kind <= FAST_SIGNED) {
            if (!read_integer(&at, end, step->kind == FAST_SIGNED, step->optional, &value)) return NULL;
        } else if (plain && step->kind == FAST_DECIMAL) {
            if (!read_decimal(&at, end, step->optional, &value)) return NULL;
        } else if (step->rule == FAST_CONSTANT && !step->optional) {
            value = step->initial;
        } else if (step->kind == FAST_GROUP) {
            value.number = 1, value.present = !step->optional || map & FIRST_BIT;
            map <<= step->optional;
        } else {
            /* Copies let `at`, `map` and `value` stay in registers. */
            cursor p = at;
            uint64_t bits = map;
            fast_value found;
            if (!(step->kind == FAST_SPLIT ? read_split : read_field)(d, &p, step, &bits, &found)) return NULL;
            at = p, map = bits, value = found;
        }
        size_t place = (size_t)(step - steps);
        if (value.present) {
            if (value.number < step->low || value.number > step->high) return NULL;
            if (value.exponent < -63 || value.exponent > 63) return NULL;
            if (step->role) *(step->role == FAST_NUMBER ? &d->head->sequence : &d->head->sent) = value.number;
            if (out) {
                int64_t *numbers = out->numbers + place * out->capacity;
                if (!out->filled[place]++) memset(numbers, 0, out->capacity * sizeof *numbers);
                numbers[row] = value.number;
                out->marks[place * out->capacity + row] = (uint8_t)(128 + value.exponent);
            }
        }
        if (step->kind < FAST_SPLIT) continue;
        if (step->kind != FAST_SPLIT && value.present) {
            if ((d->head->entries += value.number) > d->budget) return NULL;
            for (int64_t left = value.number; left; left--) {
                cursor p = at;
                uint64_t bits = 0;
                if (step->has_map && !read_map(&p, end, &bits)) return NULL;
                at = read_body(d, p, step + 1, step->inner, bits, out ? (size_t)out->rows[place]++ : 0);
                if (!at) return NULL;
            }
        }
        step += step->inner;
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
        d.steps = templates[layout].steps;
        memset(d.slots, 0, templates[layout].slots * sizeof *d.slots);
        bool whole = read_body(&d, at, d.steps, templates[layout].count, map, row) == d.end;
        int64_t number = preamble ? start[0] | start[1] << 8 | start[2] << 16 | (int64_t)start[3] << 24 : 0;
        if (whole && head->sequence >= 0 && (!preamble || head->sequence == number)) head->layout = layout;
        else head->entries = 0;
    }
}
