#include "book.h"

#include "book_contents.h"

enum { WHOLE, STALE, DISPROVED, HEAD = 6 };
enum { ENTRY_WIDTH = 8, END_WIDTH = 5, SNAPSHOT_WIDTH = 6, ORDER_WIDTH = 5, JITTER_NS = 1000000000 };

typedef struct { int64_t time, began, number; } moment;

/* A remembered update. `before` counts the store's updates up to and with this book's previous one. */
typedef struct {
    int64_t number, key, price, qty, rpt_seq;
    uint64_t before;
    moment when;
    int8_t sells, step;
} update;

/* `latest` is as an update's `before`. `shown` is the flag and the levels of its last row, if it has one. */
typedef struct {
    int64_t instrument, rpt_seq, floor, *shown;
    table orders;
    side sides[2];
    moment changed, proven;
    uint64_t latest;
    int whole, touched;
} book;

struct book_store {
    size_t depth, remembered;
    int64_t tag, base;
    int failed, rest_whole;
    moment now, rest_proven;
    /* `places` has each book's place plus one as its quantity. */
    table places;
    book *books;
    size_t book_count, book_room, *touched, touched_count;
    /* A ring, in which the updates from `oldest` to `total` are good. `later` has room for all their places. */
    update *journal;
    uint64_t oldest, total;
    uint32_t *later;
    int64_t *rows, *top;
    size_t row_count, row_room;
};

static moment latest_of(moment one, moment other) {
    if (one.time != other.time) return one.time > other.time ? one : other;
    if (one.began != other.began) return one.began > other.began ? one : other;
    return one.number > other.number ? one : other;
}

static moment just_after(moment when) {
    when.time += when.time != INT64_MAX;
    when.began += when.began != INT64_MIN && when.began != INT64_MAX;
    return when;
}

static book *find(const book_store *store, int64_t instrument) {
    int64_t place = seek(&store->places, instrument)->qty;
    return place ? store->books + place - 1 : NULL;
}

/* NULL if memory has run out. */
static book *meet(book_store *store, int64_t instrument) {
    book *found = find(store, instrument);
    if (found) return found;
    if (store->book_count == store->book_room) {
        size_t room = 2 * store->book_room + 16, *touched = realloc(store->touched, room * sizeof *touched);
        if (touched) store->touched = touched;
        if (!touched || !(found = realloc(store->books, room * sizeof *found))) return store->failed = 1, NULL;
        store->books = found, store->book_room = room;
    }
    if (!reserve(&store->places, store->book_count + 1)) return store->failed = 1, NULL;
    found = store->books + store->book_count++;
    set(&store->places, instrument, 0, (int64_t)store->book_count);
    *found = (book){.instrument = instrument, .floor = INT64_MIN, .whole = store->rest_whole};
    found->changed = found->proven = store->rest_proven;
    return found;
}

static void add_row(book_store *store, const book *its, moment when, int64_t flag) {
    size_t width = HEAD + 4 * store->depth;
    if (store->row_count == store->row_room) {
        int64_t *larger = realloc(store->rows, (2 * store->row_room + 64) * width * sizeof *larger);
        if (!larger) {
            store->failed = 1;
            return;
        }
        store->rows = larger, store->row_room = 2 * store->row_room + 64;
    }
    int64_t *row = store->rows + width * store->row_count++;
    int64_t head[HEAD] = {when.time, when.began, when.number, its->instrument, store->tag, flag};
    memcpy(row, head, sizeof head);
    memcpy(row + HEAD, its->shown + 1, 4 * store->depth * sizeof *row);
}

static void doubt(book_store *store, book *its, moment last_good, int64_t flag) {
    its->whole = 0;
    if (!its->shown) return;
    if (flag == DISPROVED) memset(its->shown + 1, 0, 4 * store->depth * sizeof *its->shown);
    its->shown[0] = STALE;
    moment when = just_after(last_good);
    if (when.time > store->now.time) when.time = store->now.time;
    if (when.began > store->now.began) when.began = store->now.began;
    add_row(store, its, when, flag);
}

static void touch(book_store *store, book *its) {
    if (store->depth && !its->touched)
        its->touched = 1, store->touched[store->touched_count++] = (size_t)(its - store->books);
}

static void show(book_store *store) {
    size_t size = (1 + 4 * store->depth) * sizeof *store->top;
    for (size_t n = 0; n < store->touched_count; n++) {
        book *its = store->books + store->touched[n];
        its->touched = 0;
        memset(store->top, 0, size);
        store->top[0] = its->whole ? WHOLE : STALE;
        for (size_t sells = 0; sells < 2; sells++)
            for (size_t place = 0; place < store->depth && place < its->sides[sells].count; place++) {
                level found = its->sides[sells].levels[its->sides[sells].count - 1 - place];
                store->top[1 + 4 * place + 2 * sells] = found.price;
                store->top[2 + 4 * place + 2 * sells] = (int64_t)found.qty;
            }
        if (its->shown && !memcmp(its->shown, store->top, size)) continue;
        if (!its->shown && !(its->shown = malloc(size))) {
            store->failed = 1;
            continue;
        }
        memcpy(its->shown, store->top, size);
        add_row(store, its, store->now, store->top[0]);
    }
    store->touched_count = 0;
}

/* Returns the flag that the change gives its book. `sides` may be NULL. */
static int apply(book_store *store, table *orders, side *sides, int64_t *rpt_seq, const update *change) {
    int sound = (uint64_t)change->rpt_seq == (uint64_t)*rpt_seq + 1 || !change->rpt_seq || !*rpt_seq;
    *rpt_seq = change->rpt_seq;
    if (change->step == COUNT) return sound ? WHOLE : STALE;
    if (!reserve(orders, orders->count + 1)) return store->failed = 1, STALE;
    int64_t qty = change->qty > 0 && change->qty <= MAX_QTY ? change->qty : 0;
    slot order = {change->key, change->price, change->sells ? -qty : qty};
    slot old = set(orders, order.key, order.price, order.qty);
    if (sides && ((old.qty && !count_in(sides, old, 0)) || (qty && !count_in(sides, order, 1)))) store->failed = 1;
    return !sound || change->qty > MAX_QTY ? STALE : !old.qty && change->step == AMEND ? DISPROVED : WHOLE;
}

static void empty(book_store *store, int64_t number, int whole) {
    book_begin(store, number);
    store->rest_whole = whole, store->rest_proven = store->now;
    for (book *its = store->books; store->book_count && its < store->books + store->book_count; its++) {
        free(its->orders.slots);
        its->orders = (table){NULL, 0, 0};
        its->sides[0].count = its->sides[1].count = 0;
        its->rpt_seq = 0, its->whole = whole, its->changed = its->proven = store->now;
        if (its->shown) touch(store, its);
    }
}

static void commit(book_store *store, const int64_t *entries, const int64_t *end) {
    int64_t time = end[3], last = store->now.time;
    if (!time || (time < last && (uint64_t)last - (uint64_t)time < JITTER_NS)) time = last;
    store->now = (moment){time, end[4] == INT64_MIN ? store->now.began : end[4], end[2]};
    for (int64_t place = end[0]; place < end[1] && !store->failed; place++) {
        const int64_t *entry = entries + ENTRY_WIDTH * place;
        if (entry[7] >= BOOK_EMPTY) {
            empty(store, entry[0], entry[7] == BOOK_EMPTY);
            continue;
        }
        book *its = meet(store, entry[1]);
        if (!its) return;
        update *change = store->journal + store->total % store->remembered;
        if (store->total - store->oldest == store->remembered) {
            if (change->number > store->base) store->base = change->number;
            store->oldest++;
        }
        *change = (update){entry[0], entry[2], entry[4], entry[5], entry[6], its->latest, store->now,
                           entry[3] != 0, (int8_t)entry[7]};
        its->latest = ++store->total;
        int flag = apply(store, &its->orders, its->sides, &its->rpt_seq, change);
        if (flag && its->whole)
            doubt(store, its, flag == STALE ? latest_of(its->changed, its->proven) : its->proven, flag);
        its->changed = store->now;
        if (change->step != COUNT) touch(store, its);
    }
    show(store);
}

/* That of the last remembered update up to this number. */
static moment moment_of(const book_store *store, int64_t number) {
    uint64_t low = store->oldest, high = store->depth ? store->total : low;
    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        if (store->journal[middle % store->remembered].number <= number) low = middle + 1;
        else high = middle;
    }
    return low > store->oldest ? store->journal[(low - 1) % store->remembered].when : (moment){0, INT64_MIN, 0};
}

static void load(book_store *store, const int64_t *snapshot, const int64_t *orders) {
    book *its = meet(store, snapshot[1]);
    int64_t as_of = snapshot[2], rpt_seq = snapshot[3];
    if (!its || as_of < store->base || as_of < its->floor) return;
    table fresh = {NULL, 0, 0};
    if (!reserve(&fresh, (size_t)(snapshot[5] - snapshot[4]) + 1)) {
        store->failed = 1;
        return;
    }
    for (int64_t place = snapshot[4]; place < snapshot[5]; place++) {
        const int64_t *order = orders + ORDER_WIDTH * place;
        if (order[2] > 0 && order[2] <= MAX_QTY) set(&fresh, order[0], order[1], order[3] ? -order[2] : order[2]);
    }
    size_t count = 0;
    for (uint64_t after = its->latest; after > store->oldest;) {
        size_t place = (size_t)((after - 1) % store->remembered);
        if (store->journal[place].number <= as_of) break;
        store->later[count++] = (uint32_t)place;
        after = store->journal[place].before;
    }
    int sound = 1;
    while (count) sound &= !apply(store, &fresh, NULL, &rpt_seq, store->journal + store->later[--count]);

    if (sound && (rpt_seq == its->rpt_seq || !rpt_seq || !its->rpt_seq) && same_orders(&fresh, &its->orders)) {
        free(fresh.slots);
        if (!its->rpt_seq) its->rpt_seq = rpt_seq;
    } else {
        if (its->whole) doubt(store, its, its->proven, DISPROVED);
        free(its->orders.slots);
        its->orders = fresh, its->rpt_seq = rpt_seq;
        its->sides[0].count = its->sides[1].count = 0;
        for (const slot *order = fresh.slots; order < fresh.slots + fresh.room; order++)
            if (order->qty && !count_in(its->sides, *order, 1)) store->failed = 1;
    }
    its->proven = its->whole ? latest_of(its->proven, moment_of(store, as_of)) : store->now;
    if (!its->whole && as_of < store->now.number && store->now.time > 0) its->proven.time--;
    its->whole = sound, its->floor = as_of;
    touch(store, its);
    show(store);
}

book_store *book_new(size_t depth, int64_t tag, size_t remembered) {
    book_store *store = remembered && remembered <= UINT32_MAX ? calloc(1, sizeof *store) : NULL;
    if (!store) return NULL;
    store->depth = depth, store->tag = tag, store->remembered = remembered;
    store->now.began = store->rest_proven.began = INT64_MIN;
    store->journal = calloc(remembered, sizeof *store->journal);
    store->later = calloc(remembered, sizeof *store->later);
    store->top = calloc(1 + 4 * depth, sizeof *store->top);
    if (store->journal && store->later && store->top && reserve(&store->places, 0)) return store;
    book_free(store);
    return NULL;
}

void book_free(book_store *store) {
    for (size_t place = 0; place < store->book_count; place++) {
        book *its = store->books + place;
        free(its->orders.slots), free(its->sides[0].levels), free(its->sides[1].levels), free(its->shown);
    }
    free(store->places.slots), free(store->books), free(store->touched), free(store->journal);
    free(store->later), free(store->rows), free(store->top), free(store);
}

int book_begin(book_store *store, int64_t base) {
    store->base = base, store->oldest = store->total;
    for (size_t place = 0; place < store->book_count; place++) store->books[place].floor = INT64_MIN;
    return !store->failed;
}

int book_lose(book_store *store) {
    moment last = store->now;
    store->rest_whole = 0, store->now = just_after(last);
    for (size_t place = 0; place < store->book_count; place++)
        if (store->books[place].whole) doubt(store, store->books + place, last, STALE);
    return !store->failed;
}

int book_meet(book_store *store, int64_t instrument) { return meet(store, instrument) && !store->failed; }

int book_vouch(book_store *store) {
    store->rest_whole = 1, store->rest_proven = store->now;
    return !store->failed;
}

static int within(int64_t start, int64_t stop, size_t count) {
    return 0 <= start && start <= stop && (uint64_t)stop <= count;
}

int book_run(book_store *store, const int64_t *entries, size_t entry_count, const int64_t *ends, size_t end_count,
             const int64_t *snapshots, size_t snapshot_count, const int64_t *orders, size_t order_count) {
    size_t done = 0;
    for (size_t place = 0; place <= snapshot_count && !store->failed; place++) {
        const int64_t *snapshot = place < snapshot_count ? snapshots + SNAPSHOT_WIDTH * place : NULL;
        for (; done < end_count && (!snapshot || (int64_t)done < snapshot[0]); done++) {
            const int64_t *end = ends + END_WIDTH * done;
            if (!within(end[0], end[1], entry_count) || store->failed) return 0;
            commit(store, entries, end);
        }
        if (snapshot && !within(snapshot[4], snapshot[5], order_count)) return 0;
        if (snapshot) load(store, snapshot, orders);
    }
    return !store->failed;
}

int64_t book_base(const book_store *store) { return store->base; }

int book_is_whole(const book_store *store, int64_t instrument) {
    const book *its = find(store, instrument);
    return !store->failed && (its ? its->whole : store->rest_whole);
}

int64_t book_order_count(const book_store *store, int64_t instrument) {
    const book *its = find(store, instrument);
    return its ? (int64_t)its->orders.count : -1;
}

size_t book_instruments(const book_store *store, int64_t *out) {
    for (size_t place = 0; out && place < store->book_count; place++) out[place] = store->books[place].instrument;
    return store->book_count;
}

size_t book_orders(const book_store *store, int64_t instrument, int64_t *out) {
    const book *its = find(store, instrument);
    for (size_t at = 0; its && out && at < its->orders.room; at++)
        if (its->orders.slots[at].qty) memcpy(out, its->orders.slots + at, sizeof(slot)), out += 3;
    return its ? its->orders.count : 0;
}

size_t book_levels(const book_store *store, int64_t instrument, int sells, size_t depth, int64_t *out) {
    const book *its = find(store, instrument);
    if (!its) return 0;
    const side *wanted = its->sides + (sells != 0);
    if (depth > wanted->count) depth = wanted->count;
    for (size_t place = 0; out && place < depth; place++)
        memcpy(out + 2 * place, wanted->levels + wanted->count - 1 - place, sizeof(level));
    return depth;
}

size_t book_take_rows(book_store *store, int64_t *out) {
    size_t count = store->row_count;
    if (out && count) {
        memcpy(out, store->rows, count * (HEAD + 4 * store->depth) * sizeof *out);
        store->row_count = 0;
    }
    return count;
}
