/* One log's books, with the proof that each is whole. Its twin, which says more, is feeds/books/store.py.
   A function that changes the store returns 0 if memory has run out or a table points outside another. One
   that lists returns its number of rows, and fills them in unless `out` is NULL. */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* The steps of an entry that empties every book, and leaves them whole or stale. The other steps are those of
   feeds/protocols/updates.py. */
#define BOOK_EMPTY 3
#define BOOK_RESYNC 4

typedef struct book_store book_store;

book_store *book_new(size_t depth, int64_t tag, size_t remembered);
void book_free(book_store *store);

int book_begin(book_store *store, int64_t base);
int book_lose(book_store *store);
int book_meet(book_store *store, int64_t instrument);
int book_vouch(book_store *store);
/* The tables have rows of 8, 5, 6 and 5 numbers. */
int book_run(book_store *store, const int64_t *entries, size_t entry_count, const int64_t *ends, size_t end_count,
             const int64_t *snapshots, size_t snapshot_count, const int64_t *orders, size_t order_count);

int64_t book_base(const book_store *store);
int book_is_whole(const book_store *store, int64_t instrument);
/* -1 for an instrument that it has not met. */
int64_t book_order_count(const book_store *store, int64_t instrument);
size_t book_instruments(const book_store *store, int64_t *out);
/* An order's key, price and quantity, which is negative if it sells. */
size_t book_orders(const book_store *store, int64_t instrument, int64_t *out);
/* A level's price and quantity, best first. */
size_t book_levels(const book_store *store, int64_t instrument, int sells, size_t depth, int64_t *out);
/* Once they are filled in, the rows are forgotten. */
size_t book_take_rows(book_store *store, int64_t *out);
