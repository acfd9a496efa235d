/* Rows as CGate sent them, to what the databases take.
 * The twins are storage/postgres/copy.py and storage/sqlite/rows.py. */
#pragma once
#include <stddef.h>
#include <stdint.h>

typedef enum { SQL_SIGNED, SQL_UNSIGNED, SQL_DECIMAL, SQL_TIME, SQL_TEXT } sql_kind;

/* `wire` is the size of an integer's column. `digits` and `scale` are a decimal's. */
typedef struct { sql_kind kind; uint32_t offset, size, wire, digits, scale; } sql_field;

/* The most bytes that these fields of one row can need, in either form. */
size_t sql_room(const sql_field *fields, size_t field_count);

/* The tuples of PostgreSQL's binary COPY.
 * Every field must lie inside a row. `utf8` has four bytes for each byte of a text: up to three of UTF-8,
 * and last their number. Returns the bytes written, or -1 - N if field N has a value not of its type. */
int64_t sql_copy(const sql_field *fields, size_t field_count, const uint8_t *utf8,
                 const uint8_t *rows, size_t row_size, size_t row_count, uint8_t *out);

/* The same for one decimal, time or text as SQLite keeps it: a text and a zero byte for each row.
 * A time that is all zeros gives an empty text. */
int64_t sql_texts(const sql_field *field, const uint8_t *utf8,
                  const uint8_t *rows, size_t row_size, size_t row_count, uint8_t *out);
