"""Random histories leave the database equal to a model that shares no code with the product."""

import itertools
import time
from contextlib import closing
from decimal import Decimal

import pytest
from hypothesis import given, seed, settings, strategies as st

from plaza2.cgate import events
from plaza2.replication.changes import Interrupted
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Stream
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.records import pack
from plaza2.storage.database import Database
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from tests.mirror import SERVICE, as_stored, connect
from tests.storage.feed import loading

MAX = 2**63 - 1
FIELDS = [*SERVICE, ("price", "d16.5"), ("note", "c6"), ("at", "t"), ("count", "i2")]
SCHEME = Scheme("S", (lay_out("a", FIELDS), lay_out("b", [*SERVICE, *FIELDS[:2:-1], ("pad", "c40")])))

values = st.fixed_dictionaries(
    {
        "price": st.integers(-(10**16) + 1, 10**16 - 1).map(lambda units: Decimal(units).scaleb(-5)),
        "note": st.text("aЯ€'\\", max_size=6),
        "at": st.none()
        | st.datetimes().map(lambda t: t.replace(microsecond=t.microsecond // 1000 * 1000, fold=0)),
        "count": st.none() | st.integers(-(2**15), 2**15 - 1),
    }
)
tables, keys = st.integers(0, 1), st.integers(1, 8)
puts = st.tuples(st.just("put"), tables, keys, values)
clears = st.tuples(st.just("clear"), tables, st.integers(0, 6) | st.just(MAX))
operations = st.lists(
    st.one_of(puts, puts, puts, st.tuples(st.just("delete"), tables, keys), clears), max_size=6
)
steps = st.lists(
    st.one_of(
        st.tuples(st.sampled_from(["commit", "commit", "commit", "commit", "cut"]), operations),
        st.tuples(st.just("bare"), st.lists(clears, min_size=1, max_size=1)),
        st.tuples(st.sampled_from(["life", "flush", "crash"]), st.just([])),
    ),
    min_size=4,
    max_size=25,
)


class Exchange:
    """What the server holds. Deleted rows stay as None, until a clean-up."""

    def __init__(self):
        self.life, self.rows, self.last, self.floor = 1, [{}, {}], [0, 0], [0, 0]
        # For a table that was emptied whole: how many times.
        self.restarts = [0, 0]

    def new_life(self):
        self.life, self.rows, self.last, self.floor = self.life + 1, [{}, {}], [0, 0], [0, 0]

    def copy(self):
        twin = Exchange()
        twin.rows, twin.last = [dict(rows) for rows in self.rows], list(self.last)
        return twin

    def do(self, verb, table, argument, fields=None):
        if verb != "clear":
            self.last[table] += 1
            self.rows[table][argument] = (self.last[table], fields)
            return self.row_event(table, argument)
        if argument == MAX:
            self.rows[table], self.last[table], self.floor[table] = {}, 0, 0
            self.restarts[table] += 1
            return events.ClearDeleted(table, MAX)
        below = self.floor[table] = max(self.floor[table], self.last[table] + 1 - argument)
        self.rows[table] = {key: row for key, row in self.rows[table].items() if row[0] >= below}
        return events.ClearDeleted(table, below)

    def row_event(self, table, key):
        revision, fields = self.rows[table][key]
        message = SCHEME.messages[table]
        present = {name: value for name, value in (fields or {}).items() if value is not None}
        data = pack(
            message, {"replid": key, "replrev": revision, "replact": 0 if fields else revision, **present}
        )
        null = fields and fields["count"] is None
        nulls = bytes(field.name == "count" for field in message.fields) if null else b""
        return events.StreamData(table, message, data, nulls)

    def opening(self, life, revisions, restarts_seen):
        if life != self.life:
            yield events.LifeNum(self.life)
            revisions = {}
        yield events.Open(SCHEME)
        for table, name in enumerate("ab"):
            after = revisions.get(name, 0)
            if after and restarts_seen[table] != self.restarts[table]:
                after = 0
                yield events.ClearDeleted(table, MAX)
            yield events.ClearDeleted(table, self.floor[table])
            for key, (revision, _) in sorted(self.rows[table].items(), key=lambda item: item[1][0]):
                if revision > after:
                    yield from (events.Begin(), self.row_event(table, key), events.Commit())
        yield events.Online()


class Client:
    def __init__(self, database, stream, exchange):
        self._database, self._stream, self._exchange = database, Stream(stream), exchange
        self._options = MirrorOptions("test")
        self._restarts_seen = [0, 0]
        self.connect()

    def connect(self):
        self.backend = self._database.connect()
        self._mirror = Mirror(self.backend, self._stream, self._options)
        while not self._mirror.claim():
            time.sleep(0.005)
        self.open()

    def open(self):
        held = self._mirror.checkpoint()
        held = type(held)(held.life, {name: last for name, last in held.revisions.items() if last})
        self._rules = Replicator(held, claimed=held.life is not None)
        self.hear(self._exchange.opening(held.life, held.revisions, self._restarts_seen))

    def hear(self, happenings):
        for event in happenings:
            self._rules.handle(event)

    def flush(self, *more):
        self._mirror.apply([*self._rules.take(), *more])
        self._restarts_seen = list(self._exchange.restarts)


def play(database, stream, history):
    exchange = Exchange()
    client = Client(database, stream, exchange)
    try:
        for verb, changes in history:
            if verb == "commit":
                client.hear([events.Begin(), *(exchange.do(*change) for change in changes), events.Commit()])
            elif verb == "bare":
                client.hear([exchange.do(*changes[0])])
            elif verb == "cut":
                # The exchange never commits these, so any trace of them is half a transaction.
                twin = exchange.copy()
                client.hear([events.Begin(), *(twin.do(*change) for change in changes), events.Close(2)])
                client.flush(Interrupted())
                client.open()
            elif verb == "life":
                exchange.new_life()
                client.hear([events.LifeNum(exchange.life), events.Online()])
            elif verb == "crash":
                client.backend.close()
                client.connect()
            else:
                client.flush()
        client.flush()
    finally:
        client.backend.close()
    return exchange


@pytest.mark.parametrize("part", range(4))
def test_random_histories_end_equal_to_the_model_on_both_paths(db_url, part):
    database, numbers = Database(db_url), itertools.count()

    @seed(part)
    @settings(max_examples=15)
    @given(steps)
    def check(history):
        for fast in (True, False):
            name = f"h{next(numbers)}"
            with loading(fast=fast):
                exchange = play(database, f"{name.upper()}_REPL", history)
            for table, rows in zip("ab", exchange.rows, strict=True):
                expected = [
                    (key, revision, *(as_stored(db_url, fields[n]) for n in ("price", "note", "at", "count")))
                    for key, (revision, fields) in sorted(rows.items())
                    if fields
                ]
                sql = f"SELECT replid, replrev, price, note, at, count FROM {name}_{table} ORDER BY replid"
                assert reader.execute(sql).fetchall() == expected

    with closing(connect(db_url)) as reader:
        check()
