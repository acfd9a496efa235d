/* The walk over SIMBA's packets and their SBE blocks. Its twin, which says more, is feeds/protocols/simba/scan.py. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#define SBE_MAX_TAILS 16
#define SBE_MAX_MESSAGES 64

/* A group, or a text, which has no length of an entry on the wire and whose entries are bytes. */
typedef struct { uint32_t length_width, count_width, entry_size; } sbe_tail;

/* A message whose eight bytes of header are `header`. */
typedef struct { uint64_t header; uint32_t tail_count; sbe_tail tails[SBE_MAX_TAILS]; } sbe_kind;

typedef struct { uint32_t source, target, size; } sbe_move;

/* A field that takes the low bytes of its packet's number in `values`; or, with none, the least int64. */
typedef struct { const int64_t *values; uint32_t target, size; } sbe_pick;

/* `packets` gets seven rows of `count` numbers: MsgSeqNum, SendingTime, MsgFlags, the first message's place,
   the number of messages, TransactTime and the session. All are 0 unless the packet is usual. `messages`
   gets two rows of `room`: each block's start and its kind. Returns the number of messages. */
size_t sbe_scan(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *lengths, size_t count,
                const sbe_kind *kinds, size_t kind_count, int64_t *packets, int64_t *messages, size_t room);

/* Fills a record of `out` for each start that is not negative. `rows` are the messages' places among the
   `packet_count` values of a pick. Returns 0 if anything is out of bounds. */
int sbe_fill(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *rows, size_t count,
             const sbe_move *moves, size_t move_count, const sbe_pick *picks, size_t pick_count,
             size_t packet_count, uint8_t *out, size_t record_size);
