/* Rows as CGate sent them, to the tuples of PostgreSQL's binary COPY. Its twin is storage/postgres/copy.py. */
#pragma once
#include <stddef.h>
#include <stdint.h>

typedef enum { PGCOPY_SIGNED, PGCOPY_UNSIGNED, PGCOPY_DECIMAL, PGCOPY_TIME, PGCOPY_TEXT } pgcopy_kind;

/* `wire` is the size of an integer's column. `digits` and `scale` are a decimal's. */
typedef struct { pgcopy_kind kind; uint32_t offset, size, wire, digits, scale; } pgcopy_field;

/* The most bytes that one row's tuple can need. */
size_t pgcopy_room(const pgcopy_field *fields, size_t field_count);

/* Every field must lie inside a row. `utf8` has four bytes for each byte of a text: up to three of UTF-8,
 * and last their number. Returns the bytes written, or -1 - N if field N has a value not of its type. */
int64_t pgcopy_encode(const pgcopy_field *fields, size_t field_count, const uint8_t *utf8,
                      const uint8_t *rows, size_t row_size, size_t row_count, uint8_t *out);
