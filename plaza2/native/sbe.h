/* The walk over SIMBA's packets and their SBE blocks. Its twin, which says more, is feeds/simba/scan.py. */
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

/* `packets` gets five rows of `count` numbers: MsgSeqNum, SendingTime, MsgFlags, the first message's place
   and the number of messages, which is 0 unless the packet is usual. `messages` gets two rows of `room`:
   each block's start and its kind. Returns the number of messages. */
size_t sbe_scan(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *lengths, size_t count,
                const sbe_kind *kinds, size_t kind_count, int64_t *packets, int64_t *messages, size_t room);

/* Makes the moves from each start to the next record of `out`. Returns 0 if one is out of bounds. */
int sbe_copy(const uint8_t *data, size_t size, const int64_t *starts, size_t count, const sbe_move *moves,
             size_t move_count, uint8_t *out, size_t record_size);
