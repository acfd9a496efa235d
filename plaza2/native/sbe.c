#include "sbe.h"

#include <string.h>

enum { INCREMENTAL = 8, PACKET_HEADER = 16, INCREMENTAL_HEADER = 12, MESSAGE_HEADER = 8 };

/* Little-endian on any machine. Compilers make one load of each. */
static uint32_t two(const uint8_t *at) { return (uint32_t)at[1] << 8 | at[0]; }
static uint32_t four(const uint8_t *at) { return two(at + 2) << 16 | two(at); }
static uint64_t eight(const uint8_t *at) { return (uint64_t)four(at + 4) << 32 | four(at); }

static uint32_t number(const uint8_t *at, uint32_t width) {
    return width == 1 ? at[0] : width == 2 ? two(at) : four(at);
}

/* Where the message whose header is at `at` ends, or 0 if it is not whole and as its kind says. */
static uint64_t message_end(const uint8_t *packet, uint64_t at, uint64_t size, const sbe_kind *kind) {
    at += MESSAGE_HEADER + two(packet + at);
    for (const sbe_tail *tail = kind->tails; tail < kind->tails + kind->tail_count; tail++) {
        if (at + tail->length_width + tail->count_width > size) return 0;
        uint64_t count = number(packet + at + tail->length_width, tail->count_width);
        if (count && tail->length_width && number(packet + at, tail->length_width) != tail->entry_size) return 0;
        at += tail->length_width + tail->count_width + count * tail->entry_size;
    }
    return at <= size ? at : 0;
}

size_t sbe_scan(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *lengths, size_t count,
                const sbe_kind *kinds, size_t kind_count, int64_t *packets, int64_t *messages, size_t room) {
    size_t total = 0;
    for (size_t row = 0; row < count; row++) {
        uint64_t start = (uint64_t)starts[row], length = (uint64_t)lengths[row];
        for (size_t result = 0; result < 5; result++) packets[result * count + row] = 0;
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
        if (at != length || !found) continue;
        packets[row] = four(packet);
        packets[count + row] = (int64_t)sent;
        packets[2 * count + row] = (int64_t)flags;
        packets[3 * count + row] = (int64_t)total;
        packets[4 * count + row] = (int64_t)found;
        total += found;
    }
    return total;
}

int sbe_copy(const uint8_t *data, size_t size, const int64_t *starts, size_t count, const sbe_move *moves,
             size_t move_count, uint8_t *out, size_t record_size) {
    uint64_t reach = 0;
    for (const sbe_move *move = moves; move < moves + move_count; move++) {
        if ((uint64_t)move->target + move->size > record_size) return 0;
        if ((uint64_t)move->source + move->size > reach) reach = (uint64_t)move->source + move->size;
    }
    for (size_t row = 0; row < count; row++, out += record_size) {
        if (starts[row] < 0) continue;
        if ((uint64_t)starts[row] + reach > size) return 0;
        for (const sbe_move *move = moves; move < moves + move_count; move++) {
            const uint8_t *from = data + starts[row] + move->source;
            /* A size that the compiler knows needs no call. */
            if (move->size == 8) memcpy(out + move->target, from, 8);
            else if (move->size == 4) memcpy(out + move->target, from, 4);
            else memcpy(out + move->target, from, move->size);
        }
    }
    return 1;
}
