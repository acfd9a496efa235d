/* Each four bytes of the input are a run of like messages. All must come out, gathered or one by one. */
#include <stdlib.h>
#include <string.h>

#include "collector.h"

static const size_t sizes[] = {24, 130, 70000, COLLECTOR_BYTES + 1};
static collector *state;
static const uint8_t *next, *end;
static size_t sent, received;

static void empty_batch(void) {
    size_t bytes = 0;
    if (state->row_count > COLLECTOR_ROWS || state->mark_count > COLLECTOR_MARKS) abort();
    for (size_t row = 0; row < state->row_count; row++) bytes += sizes[state->tables[row]];
    if (bytes != state->byte_count || bytes > COLLECTOR_BYTES) abort();
    received += state->row_count + state->mark_count;
    state->byte_count = state->row_count = state->mark_count = 0;
}

static uint32_t python(void *connection, void *listener, void *message, void *user) {
    empty_batch();
    received++;
    uint32_t type = *(uint32_t *)message;
    if (type == 0x100 || type == 0x101) state->table_count = type == 0x100 ? 4 : 0;
    return 0;
}

static uint32_t process(void *connection, uint32_t timeout, void *reserved) {
    static const uint32_t types[] = {0x120, 0x120, 0x120, 0x200, 0x210, 0x220, 0x100, 0x101};
    if (end - next < 4) return 0x20003;
    size_t index = next[1] % 6, size = sizes[index % 4] - (next[2] & 1), count = next[2] >> 5;
    uint8_t *data = malloc(size), *nulls = calloc(count, 1);
    if (count) nulls[count - 1] = next[2] & 2;
    collector_message whole = {.type = types[next[0] % 8], .data_size = size, .data = next[2] & 4 ? NULL : data,
                               .msg_index = index, .num_nulls = count, .nulls = next[2] & 8 ? NULL : nulls};
    /* Only a row has the later members. */
    size_t length = whole.type == 0x120 ? sizeof whole : offsetof(collector_message, msg_index);
    void *message = memcpy(malloc(length), &whole, length);
    for (int left = next[3] == 255 && size < 999 ? 9000 : 1 + next[3] % 16; left--; sent++)
        collector_callback(NULL, NULL, message, state);
    free(message), free(data), free(nulls);
    next += 4;
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static uint32_t gathered = UINT32_MAX - 100;
    if (!state) state = calloc(1, sizeof *state);
    state->python = python, state->sizes = sizes, state->table_count = 4, state->gathered = &gathered;
    next = data, end = data + (size < 256 ? size : 256), sent = received = 0;
    while (collector_process(process, NULL, 0, &gathered) == 0) {}
    empty_batch();
    if (sent != received) abort();
    return 0;
}
