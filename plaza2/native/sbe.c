#include "sbe.h"

#include <string.h>

#include "prefetch.h"

enum { INCREMENTAL = 8, PACKET_HEADER = 16, INCREMENTAL_HEADER = 12, MESSAGE_HEADER = 8 };
/* So many records are filled together, field by field, while they are in the nearest cache. */
enum { TILE = 16 };

/* Little-endian on any machine. Compilers make one load of each. */
static inline uint32_t two(const uint8_t *at) { return (uint32_t)at[1] << 8 | at[0]; }
static inline uint32_t four(const uint8_t *at) { return two(at + 2) << 16 | two(at); }
static inline uint64_t eight(const uint8_t *at) { return (uint64_t)four(at + 4) << 32 | four(at); }

static uint32_t number(const uint8_t *at, uint32_t width) {
    return width == 1 ? at[0] : width == 2 ? two(at) : four(at);
}

/* Where the message whose header is at `at` ends, or 0 if it is not whole and as its kind says. */
static uint64_t message_end(const uint8_t *packet, uint64_t at, uint64_t size, const sbe_kind *kind) {
    at += MESSAGE_HEADER + two(packet + at);
    for (const sbe_tail *tail = kind->tails; tail < kind->tails + kind->tail_count; tail++) {
        if (at + tail->length_width + tail->count_width > size) return 0;
        uint64_t count = number(packet + at + tail->length_width, tail->count_width);
        if (count && tail->length_width && number(packet + at, tail->length_width) != tail->entry_size)
            return 0;
        at += tail->length_width + tail->count_width + count * tail->entry_size;
    }
    return at <= size ? at : 0;
}

size_t sbe_scan(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *lengths, size_t count,
                const sbe_kind *kinds, size_t kind_count, int64_t *packets, int64_t *messages, size_t room) {
    size_t total = 0;
    memset(packets, 0, 7 * count * sizeof *packets);
    for (size_t row = 0; row < count; row++) {
        uint64_t start = (uint64_t)starts[row], length = (uint64_t)lengths[row];
        prefetch(data, (size_t)start, size);
        if (start > size || length > size - start || length < PACKET_HEADER + MESSAGE_HEADER) continue;
        const uint8_t *packet = data + start;
        uint64_t flags = two(packet + 6), sent = eight(packet + 8);
        if (two(packet + 4) != length || !sent || sent >> 63) continue;

        uint64_t at = PACKET_HEADER + (flags & INCREMENTAL ? INCREMENTAL_HEADER : 0);
        size_t found = 0;
        while (at && at + MESSAGE_HEADER <= length && found < SBE_MAX_MESSAGES && total + found < room) {
            uint64_t header = eight(packet + at);
            size_t kind = 0;
            while (kind < kind_count && kinds[kind].header != header) kind++;
            if (kind == kind_count) break;
            messages[total + found] = (int64_t)(start + at + MESSAGE_HEADER);
            messages[room + total + found++] = (int64_t)kind;
            at = message_end(packet, at, length, kinds + kind);
        }
        if (at != length || !found || (flags & INCREMENTAL && eight(packet + PACKET_HEADER) >> 63)) continue;
        packets[row] = four(packet);
        packets[count + row] = (int64_t)sent;
        packets[2 * count + row] = (int64_t)flags;
        packets[3 * count + row] = (int64_t)total;
        packets[4 * count + row] = (int64_t)found;
        uint64_t began = flags & INCREMENTAL ? eight(packet + PACKET_HEADER) : 0;
        uint32_t session = flags & INCREMENTAL ? four(packet + PACKET_HEADER + 8) : UINT32_MAX;
        packets[5 * count + row] = began ? (int64_t)began : INT64_MIN;
        packets[6 * count + row] = session != UINT32_MAX ? session : INT64_MIN;
        total += found;
    }
    return total;
}

/* One field of a few records. The size is chosen outside the loop, so each copy is a single instruction. */
static void copy(uint8_t *const *to, size_t target, const uint8_t *const *from, size_t source, size_t size,
                 size_t count) {
#define PIECES(bytes)                                                     \
    for (; size >= bytes; size -= bytes, target += bytes, source += bytes) \
        for (size_t n = 0; n < count; n++) memcpy(to[n] + target, from[n] + source, bytes);
    PIECES(16) PIECES(8) PIECES(4) PIECES(2) PIECES(1)
}

int sbe_fill(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *rows, size_t count,
             const sbe_move *moves, size_t move_count, const sbe_pick *picks, size_t pick_count,
             size_t packet_count, uint8_t *out, size_t record_size) {
    static const int64_t null = INT64_MIN;
    uint64_t reach = 0;
    for (const sbe_move *move = moves; move < moves + move_count; move++) {
        if ((uint64_t)move->target + move->size > record_size) return 0;
        if ((uint64_t)move->source + move->size > reach) reach = (uint64_t)move->source + move->size;
    }
    for (const sbe_pick *pick = picks; pick < picks + pick_count; pick++)
        if (pick->size > 8 || (uint64_t)pick->target + pick->size > record_size) return 0;

    for (size_t place = 0; place < count;) {
        uint8_t *records[TILE];
        const uint8_t *blocks[TILE];
        size_t its_rows[TILE], found = 0;
        for (; place < count && found < TILE; place++) {
            if (starts[place] < 0) continue;
            if ((uint64_t)starts[place] + reach > size) return 0;
            if (pick_count && (uint64_t)rows[place] >= packet_count) return 0;
            prefetch(data, (size_t)starts[place], size);
            prefetch(out, place * record_size, count * record_size);
            records[found] = out + place * record_size, blocks[found] = data + starts[place];
            its_rows[found++] = (size_t)rows[place];
        }
        for (const sbe_move *move = moves; move < moves + move_count; move++)
            copy(records, move->target, blocks, move->source, move->size, found);
        for (const sbe_pick *pick = picks; pick < picks + pick_count; pick++) {
            const int64_t *values = pick->values;
            for (size_t n = 0; n < found; n++)
                blocks[n] = (const uint8_t *)(values ? values + its_rows[n] : &null);
            copy(records, pick->target, blocks, 0, pick->size, found);
        }
    }
    return 1;
}
