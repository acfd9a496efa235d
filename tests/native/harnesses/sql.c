/* The input is a count of fields, three bytes that choose each one's type, and then rows. */
#include <stdlib.h>
#include <string.h>

#include "sql.h"

static sql_field field_of(const uint8_t *choice, uint32_t offset) {
    sql_field field = {.kind = choice[0] % 5, .offset = offset, .size = 10};
    if (field.kind <= SQL_UNSIGNED) field.size = 1u << choice[1] % 4, field.wire = 2u << choice[2] % 3;
    if (field.kind == SQL_TEXT) field.size = 1u + choice[1];
    if (field.kind == SQL_DECIMAL) {
        field.digits = 1u + choice[1] % 255, field.scale = choice[2] % (field.digits + 1);
        field.size = 2 + (field.digits - field.scale + 1) / 2 + (field.scale + 1) / 2;
    }
    return field;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    size_t count = size ? 1u + data[0] % 8 : 1, head = 1 + 3 * count;
    if (size < head) return 0;
    sql_field fields[8];
    uint32_t row_size = 0;
    for (size_t place = 0; place < count; place++) {
        fields[place] = field_of(data + 1 + 3 * place, row_size);
        row_size += fields[place].size;
    }
    uint8_t utf8[1024];
    memset(utf8, 3, sizeof utf8); /* every character is as long as one can be */
    size_t rows = (size - head) / row_size, room = rows * sql_room(fields, count);
    uint8_t *out = malloc(room);
    /* The rows end where the input does, so that a read past them is seen. */
    int64_t written = sql_copy(fields, count, utf8, data + size - rows * row_size, row_size, rows, out);
    if (written > (int64_t)room || written < -(int64_t)count) abort();
    free(out);
    for (sql_field *field = fields; field < fields + count; field++) {
        out = malloc(room = rows * sql_room(field, 1));
        if (sql_texts(field, utf8, data + size - rows * row_size, row_size, rows, out) > (int64_t)room) abort();
        free(out);
    }
    return 0;
}
