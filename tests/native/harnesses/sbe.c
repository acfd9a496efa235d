/* The input is two kinds of 16 bytes each, 8 bytes that choose a move and a pick, and then packets. */
#include <stdlib.h>
#include <string.h>

#include "sbe.h"

enum { HEAD = 40, PACKETS = 8, RECORD = 64 };

/* Its header; its number of tails; and for each of two, its widths and the two bytes of its entries' size. */
static sbe_kind kind_of(const uint8_t *choice) {
    static const uint32_t widths[] = {0, 1, 2, 4};
    sbe_kind kind = {.tail_count = choice[8] % 3};
    memcpy(&kind.header, choice, 8);
    for (const uint8_t *tail = choice + 9; tail < choice + 15; tail += 3)
        kind.tails[tail > choice + 9] =
            (sbe_tail){widths[tail[0] & 3], widths[1 + tail[0] / 4 % 3], tail[1] + 256u * tail[2]};
    return kind;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < HEAD) return 0;
    const uint8_t *choice = data + 32;
    sbe_kind kinds[] = {kind_of(data), kind_of(data + 16)};
    data += HEAD, size -= HEAD;
    int64_t starts[PACKETS], lengths[PACKETS], packets[7 * PACKETS];
    for (size_t row = 0, at = 0; row < PACKETS; at += (size_t)lengths[row++]) {
        starts[row] = (int64_t)at;
        lengths[row] = at + 6 <= size ? data[at + 4] + 256 * data[at + 5] : 30;
    }
    size_t room = choice[0] ? size / 8 / choice[0] : 0;
    int64_t *messages = malloc(2 * room * sizeof *messages), *rows = calloc(room, sizeof *rows);
    size_t count = sbe_scan(data, size, starts, lengths, PACKETS, kinds, 2, packets, messages, room);
    if (count > room) abort();
    for (size_t row = 0; row < PACKETS; row++) {
        int64_t first = packets[3 * PACKETS + row], after = first + packets[4 * PACKETS + row];
        for (int64_t place = first; place < after; place++) {
            int64_t end = messages[place] + (int64_t)(kinds[messages[room + (size_t)place]].header & 0xFFFF);
            if (messages[place] < starts[row] + 24 || end > starts[row] + lengths[row]) abort();
            rows[place] = (int64_t)row + choice[1];
        }
    }
    sbe_move move = {choice[2], choice[3], choice[4]};
    sbe_pick pick = {choice[5] ? packets + 6 * PACKETS : NULL, choice[6], choice[7]};
    uint8_t *out = malloc(count * RECORD);
    sbe_fill(data, size, messages, rows, count, &move, 1, &pick, 1, PACKETS, out, RECORD);
    free(messages), free(rows), free(out);
    return 0;
}
