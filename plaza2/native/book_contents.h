/* What one book holds: a hash of orders, and sorted levels. Its twin is feeds/books/contents.py. */
#pragma once
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { PUT, AMEND, COUNT };
#define MAX_QTY ((int64_t)1 << 40)

/* `qty` is negative if it sells, and 0 in a free slot. */
typedef struct { int64_t key, price, qty; } slot;
/* Open addressing, at most half full. `room` is 0 or a power of two. */
typedef struct { slot *slots; size_t room, count; } table;

typedef struct { int64_t price; uint64_t qty; } level;
/* The best level is the last, since most changes are near it. */
typedef struct { level *levels; size_t room, count; } side;

static inline size_t home(const table *in, int64_t key) {
    return (size_t)((uint64_t)key * UINT64_C(0x9E3779B97F4A7C15) >> 32) & (in->room - 1);
}

/* The key's slot, or the free one where it belongs. The table must have room. */
static inline slot *seek(const table *in, int64_t key) {
    size_t at = home(in, key);
    while (in->slots[at].qty && in->slots[at].key != key) at = (at + 1) & (in->room - 1);
    return in->slots + at;
}

/* Makes room for `count` keys in all. Returns 0 if memory has run out. */
static inline int reserve(table *in, size_t count) {
    if (2 * count <= in->room && in->room) return 1;
    table larger = {NULL, 8, in->count};
    while (larger.room < 2 * count) larger.room *= 2;
    if (!(larger.slots = calloc(larger.room, sizeof(slot)))) return 0;
    for (size_t at = 0; at < in->room; at++)
        if (in->slots[at].qty) *seek(&larger, in->slots[at].key) = in->slots[at];
    free(in->slots);
    *in = larger;
    return 1;
}

/* Sets an order, or removes it if `qty` is 0, and returns what it was. There must be room for one more. */
static inline slot set(table *in, int64_t key, int64_t price, int64_t qty) {
    slot *found = seek(in, key), old = *found;
    if (qty) {
        in->count += !old.qty;
        *found = (slot){key, price, qty};
    } else if (old.qty) {
        /* Those that had stepped over it move up, so no mark is left behind. */
        size_t mask = in->room - 1, hole = (size_t)(found - in->slots);
        for (size_t at = (hole + 1) & mask; in->slots[at].qty; at = (at + 1) & mask)
            if (((at - home(in, in->slots[at].key)) & mask) >= ((at - hole) & mask))
                in->slots[hole] = in->slots[at], hole = at;
        in->slots[hole].qty = 0;
        in->count--;
    }
    return old;
}

static inline int same_orders(const table *one, const table *other) {
    if (one->count != other->count) return 0;
    for (const slot *order = one->slots; one->count && order < one->slots + one->room; order++)
        if (order->qty) {
            const slot *twin = seek(other, order->key);
            if (twin->qty != order->qty || twin->price != order->price) return 0;
        }
    return 1;
}

/* Adds an order's quantity to its level, or takes it away. Returns 0 if memory has run out. */
static inline int count_in(side *sides, slot order, int adds) {
    int sells = order.qty < 0;
    side *its = sides + sells;
    uint64_t qty = (uint64_t)(sells ? -order.qty : order.qty);
    size_t low = 0, high = its->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        int64_t price = its->levels[middle].price;
        if (sells ? price > order.price : price < order.price) low = middle + 1;
        else high = middle;
    }
    if (low < its->count && its->levels[low].price == order.price) {
        if (!(its->levels[low].qty += adds ? qty : 0 - qty))
            memmove(its->levels + low, its->levels + low + 1, (--its->count - low) * sizeof(level));
        return 1;
    }
    if (its->count == its->room) {
        level *larger = realloc(its->levels, (2 * its->room + 8) * sizeof(level));
        if (!larger) return 0;
        its->levels = larger, its->room = 2 * its->room + 8;
    }
    memmove(its->levels + low + 1, its->levels + low, (its->count++ - low) * sizeof(level));
    its->levels[low] = (level){order.price, qty};
    return 1;
}
