"""The rules come to the same changes whether C gathers their events or Python hands on each one."""

import random
import struct
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from plaza2.cgate import Connection, Environment, State, Url
from plaza2.cgate.collector import Collector
from plaza2.errors import Plaza2Error
from plaza2.replication.changes import Rows
from plaza2.replication.follower import listen
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Checkpoint
from tests.cgate.parts import TABLES, deal
from tests.scripted import (
    BEGIN,
    CLEARDELETED,
    COMMIT,
    ERROR,
    LIFENUM,
    ONLINE,
    OPEN,
    ROLLBACK,
    STREAM_DATA,
    Channel,
    ScriptedServer,
    process_until,
)

URL = Url.parse("p2repl://FORTS_TRADE_REPL")


class Link:
    def __init__(self, connection, peer):
        self.connection, self.peer = connection, peer

    def open(self, rules):
        self.listener = listen(self.connection, URL, rules)
        self.listener.open()
        self.server = self.peer.listener()
        self.server.open(TABLES)
        return self.listener

    def play(self, messages):
        """Returns when all have come. A second listener shows that, so that it ends no batch."""
        witness = Replicator(Checkpoint(None, {}), claimed=False)
        with listen(self.connection, URL, witness) as second, ThreadPoolExecutor(1) as pool:
            second.open()
            while (frame := self.peer.read()).kind.name != "LISTEN":
                pass

            def send():
                for kind, data, options in messages:
                    self.server.message(kind, data, **options)
                Channel(self.peer, frame).open(TABLES)

            pool.submit(send)
            process_until(self.connection, lambda: witness.scheme)
        while self.peer.read().handle != frame.handle:
            pass
        if isinstance(self.listener, Collector):
            self.listener.flush()


@pytest.fixture
def connect(library):
    with ScriptedServer() as server, Environment(library) as environment:

        def connect():
            connection = Connection(environment, server.url)
            connection.open()
            peer = server.accept()
            process_until(connection, lambda: connection.state is State.ACTIVE)
            return Link(connection, peer)

        yield connect


def row(number, **options):
    return STREAM_DATA, deal(number), options


def bare(kind):
    return kind, b"", {}


def random_messages(chance, count):
    for _ in range(count):
        number = chance.randrange(1, 1000)
        choices = [
            (30, row(number)),
            (10, (STREAM_DATA, deal(number)[:24], {"index": 1})),
            (15, bare(BEGIN)),
            (15, bare(COMMIT)),
            (2, row(number, nulls=bytes(5))),
            (2, row(number, nulls=b"\0\0\0\0\1")),
            (1, (STREAM_DATA, deal(number)[:29], {})),
            (1, (STREAM_DATA, deal(number, act=1)[:24], {})),
            (1, (STREAM_DATA, deal(number) + b"more", {})),
            (2, bare(ROLLBACK)),
            (1, bare(ONLINE)),
            (0.3, bare(OPEN)),
            (2, (CLEARDELETED, struct.pack("<IqI", 0, number, 0), {})),
            (0.5, (LIFENUM, struct.pack("<II", number, chance.random() < 0.2), {})),
        ]
        weights, messages = zip(*choices, strict=True)
        yield from chance.choices(messages, weights)


def plain(changes):
    return [
        (c.data, c.tables.tolist(), c.nulls, list(c.commits)) if isinstance(c, Rows) else c for c in changes
    ]


def outcome(link, steps, *, gathered):
    """What the rules give after each step, and after the stream is then cut."""
    rules, seen = Replicator(Checkpoint(None, {}), claimed=False), []
    rules.on_batch = rules.on_batch if gathered else None
    with link.open(rules) as listener:
        assert isinstance(listener, Collector) == gathered
        for messages, takes in steps:
            link.play(messages)
            seen.append((rules.open_bytes, takes and plain(rules.take())))
        link.server.state(ERROR)
        process_until(link.connection, lambda: listener.state is State.ERROR)
    link.peer.read()
    return [*seen, plain(rules.take())]


def test_any_events_give_the_same_changes(core, connect):
    link, rows = connect(), 0
    for seed in range(40):
        chance = random.Random(seed)
        sizes = chance.choices((1, 2, 5, 40), k=6)
        steps = [(list(random_messages(chance, size)), chance.random() < 0.6) for size in sizes]
        expected = outcome(link, steps, gathered=False)
        assert outcome(link, steps, gathered=True) == expected, seed
        rows += sum(isinstance(change, tuple) for _, taken in expected[:-1] for change in taken or ())
    assert rows > 40


def test_nothing_is_lost_when_a_batch_fills_up(core, connect):
    many = core.lib.COLLECTOR_ROWS + 5
    messages = [bare(BEGIN), *map(row, range(many)), *[bare(COMMIT)] * (core.lib.COLLECTOR_MARKS + 5)]
    [(_, [_, (data, _, _, commits)]), _] = outcome(connect(), [(messages, True)], gathered=True)
    assert data == b"".join(map(deal, range(many)))
    assert commits == [many] * (core.lib.COLLECTOR_MARKS + 5)


@pytest.mark.parametrize("damaged", [row(3, index=2), (STREAM_DATA, deal(3)[:26], {})])
def test_a_row_that_fits_no_table_ends_the_stream_at_the_last_commit(implementation, connect, damaged):
    link, rules = connect(), Replicator(Checkpoint(None, {}), claimed=False)
    listener = link.open(rules)
    with pytest.raises(Plaza2Error, match="sent"):
        link.play([bare(BEGIN), row(1), bare(COMMIT), bare(BEGIN), row(2), damaged, bare(COMMIT)])
    assert listener.state is State.CLOSED
    assert plain(rules.take())[1:] == [(deal(1), [0], {}, [1])]


@pytest.mark.parametrize("after", [[], [bare(ONLINE), row(3), bare(COMMIT)]], ids=["flush", "callback"])
def test_a_batch_that_finds_no_memory_closes_the_listener_and_commits_nothing(core, connect, after):
    class Full(array):
        def frombytes(self, _):
            raise MemoryError

    link, rules = connect(), Replicator(Checkpoint(None, {}), claimed=False)
    listener = link.open(rules)
    link.play([bare(BEGIN), row(1), bare(COMMIT)])
    rules._tables = Full("H", rules._tables)
    with pytest.raises(MemoryError):
        link.play([bare(BEGIN), row(2), bare(COMMIT), *after])
    assert listener.state is State.CLOSED
    listener.flush()
    assert plain(rules.take())[1:] == [(deal(1), [0], {}, [1])]
