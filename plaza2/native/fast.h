/* FAST datagrams to columns, by steps that feeds/protocols/fast/program.py compiles. Its twin is feeds/protocols/fast/readers.py.
 *
 * A datagram starts with empty dictionaries, so each is decoded alone. One is usual if it is exactly one
 * message, perhaps after a Reset, that has a MsgSeqNum and whose numbers all fit their types and 63 bits. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#define FAST_MAX_STEPS 512
#define FAST_MAX_ENTRIES 10000

typedef enum {
    FAST_UNSIGNED, FAST_SIGNED, FAST_DECIMAL, FAST_ASCII, FAST_UNICODE, FAST_BYTES,
    FAST_SPLIT, FAST_SEQUENCE, FAST_GROUP
} fast_kind;
typedef enum { FAST_PLAIN, FAST_CONSTANT, FAST_DEFAULT, FAST_COPY, FAST_INCREMENT, FAST_DELTA } fast_rule;
typedef enum { FAST_OTHER, FAST_NUMBER, FAST_SENT } fast_role;

/* `number` is an integer, a mantissa, a count of entries, or a string's place among the words. */
typedef struct { int64_t number; int32_t exponent; uint8_t present, defined; } fast_value;

/* The `inner` steps that follow are its own: an entry's fields, or a split decimal's two parts.
 * A sequence is also its own length field. `place` is its own among the steps.
 * `slot` is below its template's `slots`. */
typedef struct {
    uint8_t kind, rule, role, optional, takes_bit, has_map;
    uint16_t slot, inner, place;
    int64_t low, high;
    fast_value initial;
} fast_step;

/* One with no steps is a Reset. */
typedef struct { int64_t id; const fast_step *steps; size_t count, slots; } fast_template;

/* `layout` and `reset` are places among the templates. They are -1 for an unusual datagram, and no Reset. */
typedef struct { int64_t layout, reset, sequence, sent, entries; } fast_head;

typedef struct { int64_t start, size, kind; } fast_word;

/* Step N's column starts at N * `capacity` in `numbers` and in `marks`. A mark is 128 plus the exponent.
 * `rows` counts the entries of each sequence or group, and `filled` the values of each step. These three come
 * zeroed. An absent field has the mark 0 and the number 0, but a column with no value is never written.
 * `words` needs room for one more for each byte of the datagrams. */
typedef struct {
    size_t capacity, word_count;
    int64_t *numbers, *rows, *filled;
    uint8_t *marks;
    fast_word *words;
} fast_columns;

/* Writes a head for each datagram. The templates are in the order of their ids. With `out`, it fills a row
 * for each too: then all must have been found usual and of one template, and `capacity` must be no less than
 * their count or the sum of their entries. */
void fast_decode(const fast_template *templates, size_t template_count, int preamble, const uint8_t *data,
                 const int64_t *starts, const int64_t *lengths, size_t count, fast_head *heads,
                 fast_columns *out);
