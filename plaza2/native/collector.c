#include "collector.h"

#include <string.h>

enum { STREAM_DATA = 0x120, TN_BEGIN = 0x200, TN_COMMIT = 0x210 };
enum { OK = 0, TIMEOUT = 0x20003 };
/* Signals, errors and the session's other members wait for the loop, so it ends after so many messages.
 * One that goes to Python counts as many. */
enum { MESSAGES_AT_ONCE = 4096, PYTHON_WEIGHT = 64 };

static int has_null(const collector_message *row) {
    for (size_t field = 0; row->nulls && field < row->num_nulls; field++)
        if (row->nulls[field]) return 1;
    return 0;
}

static int gather_row(collector *self, const collector_message *row) {
    size_t index = row->msg_index, size = row->data_size;
    if (index >= self->table_count || index > UINT16_MAX || size != self->sizes[index]) return 0;
    if (!row->data || has_null(row)) return 0;
    if (self->row_count == COLLECTOR_ROWS || size > COLLECTOR_BYTES - self->byte_count) return 0;
    memcpy(self->data + self->byte_count, row->data, size);
    self->byte_count += size;
    self->tables[self->row_count++] = (uint16_t)index;
    return 1;
}

static int gather_mark(collector *self, int is_commit) {
    if (!self->table_count || self->mark_count == COLLECTOR_MARKS) return 0;
    self->marks[self->mark_count++] =
        (collector_mark){is_commit, (int64_t)self->row_count, (int64_t)self->byte_count};
    return 1;
}

uint32_t collector_callback(void *connection, void *listener, void *message, void *user) {
    collector *self = user;
    uint32_t type = *(const uint32_t *)message;
    int taken = 0;
    if (type == STREAM_DATA) taken = gather_row(self, message);
    if (type == TN_BEGIN || type == TN_COMMIT) taken = gather_mark(self, type == TN_COMMIT);
    *self->gathered += taken ? 1 : PYTHON_WEIGHT;
    return taken ? OK : self->python(connection, listener, message, NULL);
}

uint32_t collector_process(uint32_t (*process)(void *, uint32_t, void *), void *connection, uint32_t timeout,
                           const uint32_t *gathered) {
    uint32_t first = *gathered, before = first, result = process(connection, timeout, NULL);
    while (result == OK && *gathered != before && *gathered - first < MESSAGES_AT_ONCE) {
        before = *gathered;
        if ((result = process(connection, 0, NULL)) == TIMEOUT) return OK;
    }
    return result;
}
