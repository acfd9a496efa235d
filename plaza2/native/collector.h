/* A listener's callback that gathers plain rows, begins and commits. Its twin is in cgate/listener.py. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#define COLLECTOR_BYTES 524288
#define COLLECTOR_ROWS 8192
#define COLLECTOR_MARKS 8192

/* CGate's cg_msg_streamdata_t. The members after `owner_id` are there only in a row. */
typedef struct {
    uint32_t type; size_t data_size; const uint8_t *data; int64_t owner_id;
    size_t msg_index; uint32_t msg_id; const char *msg_name;
    int64_t rev; size_t num_nulls; const uint8_t *nulls;
} collector_message;

/* A begin or a commit, and how much of the batch came before it. */
typedef struct { int64_t is_commit, rows, bytes; } collector_mark;

typedef struct {
    /* Gets every message that is not gathered, or that does not fit. It must first empty the batch. */
    uint32_t (*python)(void *connection, void *listener, void *message, void *user);
    /* The size of each table's rows. While there are no tables, nothing is gathered. */
    const size_t *sizes;
    size_t table_count;
    /* Counts the messages of all the collectors on the connection. */
    uint32_t *gathered;
    size_t byte_count, row_count, mark_count;
    uint16_t tables[COLLECTOR_ROWS];
    collector_mark marks[COLLECTOR_MARKS];
    uint8_t data[COLLECTOR_BYTES];
} collector;

/* `user` is the collector. */
uint32_t collector_callback(void *connection, void *listener, void *message, void *user);

/* Calls cg_conn_process, and again without waiting for as long as it brings messages to collectors. */
uint32_t collector_process(uint32_t (*process)(void *, uint32_t, void *), void *connection, uint32_t timeout,
                           const uint32_t *gathered);
