#include "sql.h"

#include <string.h>

/* Each put_ function returns the end of what it wrote, or NULL if the value is unreadable. */

static inline uint8_t *put16(uint8_t *out, uint64_t value) {
    out[0] = (uint8_t)(value >> 8), out[1] = (uint8_t)value;
    return out + 2;
}

static inline uint8_t *put32(uint8_t *out, uint64_t value) {
    uint32_t low = (uint32_t)value;
    low = low >> 24 | (low >> 8 & 0xFF00) | (low << 8 & 0xFF0000) | low << 24;
    memcpy(out, &low, 4);
    return out + 4;
}

static inline uint8_t *put64(uint8_t *out, uint64_t value) { return put32(put32(out, value >> 32), value); }

/* CGate runs only on little-endian machines. */
static inline uint64_t get(const uint8_t *in, size_t size) {
    uint64_t value = 0;
    memcpy(&value, in, size);
    return value;
}

static inline uint8_t *put_integer(uint8_t *out, const uint8_t *in, const sql_field *field) {
    uint32_t size = field->size;
    uint64_t value = size == 8 ? get(in, 8) : size == 4 ? get(in, 4) : size == 2 ? get(in, 2) : in[0];
    uint64_t sign = (uint64_t)1 << (8 * size - 1);
    if (field->kind == SQL_SIGNED) value = (value ^ sign) - sign;
    else if (value >> 63) return NULL;
    out = put32(out, field->wire);
    return field->wire == 8 ? put64(out, value) : field->wire == 4 ? put32(out, value) : put16(out, value);
}

/* After the scale and the length come base-100 digits, whose first has the sign. NUMERIC is base 10,000. */
static inline uint8_t *put_decimal(uint8_t *out, const uint8_t *in, const sql_field *field) {
    int pairs = (int)field->size - 2, whole = pairs - (int)(field->scale + 1) / 2;
    if (in[0] != field->scale || in[1] != field->digits)
        for (uint32_t place = 0; place < field->size; place++)
            if (in[place]) return NULL;
    in += 2;
    if ((field->digits - field->scale) % 2 && (in[0] & 0x7F) > 9) return NULL;
    int weight = (whole + 1) / 2 - 1;
    uint8_t *first = out + 12, *next = first, *end = first;
    for (int place = -(whole % 2); place < pairs; place += 2) {
        unsigned high = place < 0 ? 0 : in[place] & 0x7F, low = place + 1 < pairs ? in[place + 1] & 0x7F : 0;
        if (high > 99 || low > 99) return NULL;
        /* Zeros at either end are not sent. */
        if (high | low) end = next = put16(next, high * 100 + low);
        else if (next == first) weight--;
        else next = put16(next, 0);
    }
    out = put16(put32(out, (uint64_t)(8 + (end - first))), (uint64_t)(end - first) / 2);
    out = put16(out, end == first ? 0 : (uint64_t)weight);
    put16(put16(out, in[0] & 0x80 ? 0x4000 : 0), field->scale);
    return end;
}

/* A TIMESTAMP is microseconds from 2000. A time that is all zeros is NULL. */
static inline uint8_t *put_time(uint8_t *out, const uint8_t *in) {
    static const uint16_t month_starts[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    uint32_t year = (uint32_t)get(in, 2), month = in[2], day = in[3], hour = in[4], minute = in[5];
    uint32_t second = in[6], millisecond = (uint32_t)get(in + 8, 2);
    if (!(year | month | day | hour | minute | second | millisecond)) return put32(out, UINT32_MAX);
    if (year < 1 || year > 9999 || month < 1 || month > 12 || day < 1) return NULL;
    if (hour > 23 || minute > 59 || second > 59 || millisecond > 999) return NULL;
    uint32_t leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0), past = year - 1;
    uint32_t day_of_year = month_starts[month - 1] + (leap && month > 2) + day - 1;
    if (day_of_year >= (uint32_t)month_starts[month] + (leap && month > 1)) return NULL;
    int64_t days = (int64_t)(past * 365 + past / 4 - past / 100 + past / 400 + day_of_year) - 730119;
    int64_t milliseconds = days * 86400000 + ((hour * 60 + minute) * 60 + second) * 1000 + millisecond;
    return put64(put32(out, 8), (uint64_t)(milliseconds * 1000));
}

static inline uint8_t *put_utf8(uint8_t *out, const uint8_t *in, size_t size, const uint8_t *utf8) {
    for (size_t place = 0; place < size && in[place]; place++) {
        const uint8_t *character = utf8 + 4 * in[place];
        memcpy(out, character, 4);
        out += character[3];
    }
    return out;
}

static inline uint8_t *put_text(uint8_t *out, const uint8_t *in, size_t size, const uint8_t *utf8) {
    uint8_t *end = put_utf8(out + 4, in, size, utf8);
    put32(out, (uint64_t)(end - out - 4));
    return end;
}

size_t sql_room(const sql_field *fields, size_t field_count) {
    size_t room = 2;
    for (size_t place = 0; place < field_count; place++) room += 12 + 3 * (size_t)fields[place].size;
    return room;
}

int64_t sql_copy(const sql_field *fields, size_t field_count, const uint8_t *utf8,
                 const uint8_t *rows, size_t row_size, size_t row_count, uint8_t *out) {
    uint8_t *end = out;
    for (size_t line = 0; line < row_count; line++, rows += row_size) {
        end = put16(end, field_count);
        for (size_t place = 0; place < field_count; place++) {
            const sql_field field = fields[place];
            const uint8_t *in = rows + field.offset;
            if (field.kind <= SQL_UNSIGNED) end = put_integer(end, in, &field);
            else if (field.kind == SQL_TEXT) end = put_text(end, in, field.size, utf8);
            else if (field.kind == SQL_DECIMAL) end = put_decimal(end, in, &field);
            else end = put_time(end, in);
            if (!end) return -1 - (int64_t)place;
        }
    }
    return end - out;
}

static inline uint8_t *put_pair(uint8_t *out, unsigned pair) {
    out[0] = (uint8_t)('0' + pair / 10), out[1] = (uint8_t)('0' + pair % 10);
    return out + 2;
}

/* The two spell_ functions leave it to their put_ twins to judge the value. */
static uint8_t *spell_decimal(uint8_t *out, const uint8_t *in, const sql_field *field) {
    if (!put_decimal(out, in, field)) return NULL;
    /* A zero in front gives every number a whole part. A decimal has at most 128 pairs. */
    uint8_t digits[1 + 2 * 128], *point = digits + 1 + 2 * ((field->digits - field->scale + 1) / 2);
    uint8_t *first = digits, *end = point + field->scale;
    digits[0] = '0';
    for (uint32_t place = 2; place < field->size; place++)
        put_pair(digits + (2 * place - 3), in[place] & 0x7F);
    while (first < end && *first == '0') first++;
    if (in[2] & 0x80 && first < end) *out++ = '-';
    for (first = first < point ? first : point - 1; first < end; *out++ = *first++)
        if (first == point) *out++ = '.';
    return out;
}

static uint8_t *spell_time(uint8_t *out, const uint8_t *in) {
    if (!put_time(out, in)) return NULL;
    unsigned year = (unsigned)get(in, 2), millisecond = (unsigned)get(in + 8, 2);
    if (!year) return out;
    out = put_pair(put_pair(out, year / 100), year % 100);
    for (int part = 0; part < 5; part++) *out = (uint8_t)"-- ::"[part], out = put_pair(out + 1, in[2 + part]);
    out[0] = '.', out[1] = (uint8_t)('0' + millisecond / 100);
    return put_pair(out + 2, millisecond % 100);
}

int64_t sql_texts(const sql_field *field, const uint8_t *utf8,
                  const uint8_t *rows, size_t row_size, size_t row_count, uint8_t *out) {
    uint8_t *end = out;
    for (size_t line = 0; line < row_count; line++, rows += row_size) {
        const uint8_t *in = rows + field->offset;
        if (field->kind == SQL_DECIMAL) end = spell_decimal(end, in, field);
        else if (field->kind == SQL_TIME) end = spell_time(end, in);
        else end = put_utf8(end, in, field->size, utf8);
        if (!end) return -1;
        *end++ = 0;
    }
    return end - out;
}
