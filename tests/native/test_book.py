"""The core's store of books and its Python twin, given the same sound and unsound logs."""

import random

import numpy as np
import pytest

from plaza2.feeds.books import store
from plaza2.feeds.books.native_store import NativeStore
from plaza2.feeds.protocols.update_tables import NULL
from plaza2.feeds.protocols.updates import AMEND, COUNT, PUT, Empty, Resync

INSTRUMENTS = [-7, 0, 1, 2**31 - 1]
EXTREMES = [NULL, ~NULL, 0, -1, 2**40, 2**40 + 1]


def steps(chance):
    """Calls of a store's methods, from a true market whose log now and then lies."""
    books, counts, past = {key: {} for key in INSTRUMENTS}, dict.fromkeys(INSTRUMENTS, 0), []
    number = time = 0

    def entry():
        instrument = chance.choice(INSTRUMENTS)
        book, key = books[instrument], chance.choice([*range(40), *EXTREMES])
        counts[instrument] += 1
        if chance.random() < 0.1:
            return instrument, 0, False, 0, 0, counts[instrument], COUNT
        step = AMEND if key in book else PUT
        book[key] = (chance.random() < 0.5, chance.choice([*range(8), *EXTREMES[:2]]), chance.randint(1, 9))
        if step == AMEND and chance.random() < 0.6:
            return instrument, key, *book.pop(key)[:2], 0, counts[instrument], step
        return instrument, key, *book[key], counts[instrument], step

    def lie(found):
        found, place = list(found), chance.choice([1, 4, 5])
        found[place] = chance.choice(EXTREMES[2:] if place == 5 else EXTREMES)
        return tuple(found)

    for _ in range(150):
        entries, ends = [], []
        for _ in range(chance.choice([1, 1, 3, 30])):
            start = len(entries)
            for _ in range(chance.randint(1, 2)):
                number += 1
                told = [entry() for _ in range(chance.randrange(3))]
                entries += [(number, *(lie(e) if chance.random() < 0.004 else e)) for e in told]
            time += chance.choice([0, 5, 1000, -3])
            ends.append((start, len(entries), number, max(time, 0), chance.choice([NULL, time])))
            past.append((number, {key: (dict(books[key]), counts[key]) for key in books}))
        heads, orders = [], []
        for due in sorted(chance.choices(range(len(ends) + 1), k=chance.randrange(3))):
            if earlier := past[: len(past) - len(ends) + due][-20:]:
                (as_of, then), instrument = chance.choice(earlier), chance.choice(INSTRUMENTS)
                book, count = then[instrument]
                listed = [(key, px, qty, sells, 0) for key, (sells, px, qty) in book.items()]
                listed = listed[chance.random() < 0.1 :]
                heads.append((due, instrument, as_of, count, len(orders), len(orders) + len(listed)))
                orders += listed
        tables = ((entries, 8), (ends, 5), (heads, 6), (orders, 5))
        yield "run", *(np.array(rows, np.int64).reshape(-1, width) for rows, width in tables)
        if (roll := chance.random()) < 0.03:
            yield ("lose",)
            yield "begin", number
        elif roll < 0.08:
            number += 1
            books, past = {key: {} for key in INSTRUMENTS}, []
            yield "commit", [(number, [chance.choice([Empty(None), Resync()]), entry()])], time, NULL


def state(books):
    met = books.instruments
    each = [
        (books.is_whole(key), books.orders(key), books.best(key, False, 3), books.best(key, True, None))
        for key in met
    ]
    return met, each, books.is_whole(99), books.base, books.take_rows().tolist()


@pytest.mark.parametrize("depth", [0, 2])
@pytest.mark.parametrize("seed", range(6))
def test_both_stores_keep_the_same_books_flags_and_rows(seed, depth, core, monkeypatch):
    monkeypatch.setattr(store, "REMEMBERED_UPDATES", [25, 10_000][seed % 2])
    monkeypatch.setattr(store, "MIN_NETTED", 5)
    ours, twin, flags = NativeStore(core, depth, 3), store.BookStore(5, depth, 3), set()
    for name, *arguments in steps(random.Random(seed)):
        for books in (ours, twin):
            getattr(books, name)(*arguments)
        found = state(ours)
        assert found == state(twin)
        flags |= {whole for whole, *_ in found[1]}
    assert flags == {False, True}
