/* The input is a depth, a ring's size, and then steps of 8 bytes. Each book's levels must add up to its orders. */
#include <stdlib.h>

#include "book.h"

enum { STEP = 8, INSTRUMENTS = 4, MOST = 256 };

/* Mostly small, so that keys and prices meet again; and now and then at the ends of 64 bits. */
static int64_t value(uint8_t byte) {
    static const int64_t far[] = {INT64_MIN, INT64_MAX, -1, (int64_t)1 << 40, ((int64_t)1 << 40) + 1, 2000000000};
    return byte < 250 ? byte : far[byte - 250];
}

static void check(const book_store *store, int64_t instrument) {
    int64_t orders[3 * MOST], levels[2 * MOST];
    size_t count = book_orders(store, instrument, orders), counted = 0;
    for (int sells = 0; sells < 2; sells++) {
        size_t depth = book_levels(store, instrument, sells, MOST, levels);
        for (size_t place = 0; place < depth; place++) {
            int64_t price = levels[2 * place], rest = levels[2 * place + 1];
            if (place && (sells ? price <= levels[2 * place - 2] : price >= levels[2 * place - 2])) abort();
            for (const int64_t *order = orders; order < orders + 3 * count; order += 3)
                if (order[1] == price && (order[2] < 0) == sells) rest -= llabs(order[2]), counted++;
            if (rest) abort();
        }
    }
    if (counted != count) abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 2) return 0;
    size_t depth = data[0] % 4;
    book_store *store = book_new(depth, 0, 1u + data[1]);
    int64_t orders[5 * MOST];
    size_t order_count = 0;
    for (const uint8_t *step = data + 2; step + STEP <= data + size; step += STEP) {
        int64_t instrument = value(step[1] < 250 ? step[1] % INSTRUMENTS : step[1]), kind = step[0] % 16;
        int64_t number = value(step[2]), key = value(step[3]), price = value(step[4]), qty = value(step[5]);
        int64_t rpt_seq = value(step[6]), sells = step[0] >> 7;
        if (kind < 10) {
            int64_t entry[] = {number, instrument, key, sells, price, qty, rpt_seq, kind < 8 ? kind % 3 : kind - 5};
            int64_t end[] = {0, step[7] == 249 ? 2 : 1, number, value(step[7]), price};
            book_run(store, entry, 1, end, 1, NULL, 0, NULL, 0);
        } else if (kind == 10 && order_count < MOST) {
            int64_t *order = orders + 5 * order_count++;
            order[0] = key, order[1] = price, order[2] = qty, order[3] = sells, order[4] = 0;
        } else if (kind < 13) {
            int64_t snapshot[] = {0, instrument, number, rpt_seq, key, qty};
            book_run(store, NULL, 0, NULL, 0, snapshot, 1, orders, order_count);
        } else if (kind == 13) {
            sells ? book_lose(store) : book_begin(store, number);
        } else if (kind == 14) {
            sells ? book_vouch(store) : book_meet(store, instrument);
        } else {
            int64_t *rows = malloc(book_take_rows(store, NULL) * (6 + 4 * depth) * sizeof *rows);
            book_take_rows(store, rows);
            free(rows);
        }
        check(store, instrument);
    }
    book_free(store);
    return 0;
}
