"""Frames in, typed events out."""

import struct

import pytest

from plaza2.cgate import CloseReason, IncorrectStateError, State, events
from plaza2.errors import Plaza2Error
from plaza2.sim.frames import MESSAGE, Down, Up, frame
from tests import scripted
from tests.cgate.parts import BEAT, DEAL, TABLES, Stream, deal
from tests.scripted import CLEARDELETED, LIFENUM


@pytest.fixture
def fast(connection, peer):
    """A stream that has the short cut, whose rows go to `rows`."""
    rows = []
    stream = Stream(connection, peer, on_row=lambda index, data: rows.append((index, bytes(data)))).opened()
    stream.rows = rows
    return stream


@pytest.mark.parametrize(
    ("kind", "data", "event"),
    [
        (scripted.BEGIN, b"", events.Begin()),
        (scripted.COMMIT, b"", events.Commit()),
        (scripted.ROLLBACK, b"", events.Rollback()),
        (scripted.ONLINE, b"", events.Online()),
        (LIFENUM, bytes.fromhex("B3 04 01 00 00 00 00 00"), events.LifeNum(66739, 0)),
        (LIFENUM, bytes.fromhex("B3 04 01 00"), events.LifeNum(66739, 0)),
        (LIFENUM, bytes.fromhex("FF FF FF FF 01 00 00 00"), events.LifeNum(2**32 - 1, 1)),
        (CLEARDELETED, struct.pack("<Iq", 1, 2**40 + 5), events.ClearDeleted(1, 2**40 + 5, 0)),
        (CLEARDELETED, struct.pack("<IqI", 77, 2**63 - 1, 3), events.ClearDeleted(77, 2**63 - 1, 3)),
        (scripted.REPLSTATE, b"YQ==\0junk", events.ReplState("YQ==")),
        (0x180, b"anything", events.Other(0x180)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_message_becomes_its_event(stream, kind, data, event):
    stream.server.message(kind, data)
    assert stream.take() == [event]


@pytest.mark.parametrize(("kind", "size"), [(LIFENUM, 3), (LIFENUM, 0), (CLEARDELETED, 11)])
def test_a_notice_that_is_cut_short_is_an_error(stream, kind, size):
    stream.server.message(kind, bytes(size))
    with pytest.raises(Plaza2Error, match=f"only {size} bytes"):
        stream.take()


def test_lifenum_comes_before_open_and_open_brings_the_scheme(connection, peer):
    stream = Stream(connection, peer)
    stream.server.message(LIFENUM, struct.pack("<II", 7, 0))
    assert stream.take() == [events.LifeNum(7)]
    assert stream.listener.state is State.OPENING
    stream.server.open(TABLES)
    (opened,) = stream.take()
    assert opened.scheme.messages == TABLES
    assert stream.listener.state is State.ACTIVE


def test_the_scheme_keeps_the_servers_offsets_defaults_and_unknown_types(connection, peer):
    stream = Stream(connection, peer)
    stream.server.open(b"M odd 9 40\nF b i8 20 8 0102\nF a c3 1 4 41\nF new x77 30 6\n")
    (table,) = stream.take()[0].scheme
    assert (table.name, table.id, table.size) == ("odd", 9, 40)
    assert [(field.name, field.type.name, field.offset, field.default) for field in table.fields] == [
        ("b", "i8", 20, b"\1\2\0\0\0\0\0\0"),
        ("a", "c3", 1, b"A\0\0\0"),
        ("new", "b6", 30, None),
    ]


def test_a_scheme_with_a_field_outside_its_message_is_refused(connection, peer):
    stream = Stream(connection, peer)
    with pytest.raises(Plaza2Error, match=r"t\.a outside"):
        stream.opened(b"M t 0 8\nF a i8 4 8\n")


def test_a_stream_that_opens_with_no_scheme_is_an_error(connection, peer):
    stream = Stream(connection, peer)
    stream.server.message(scripted.OPEN)
    with pytest.raises(IncorrectStateError, match="cg_lsn_getscheme"):
        stream.take()


def test_a_reply_listener_may_open_with_no_scheme(connection, peer):
    stream = Stream(connection, peer, "p2mqreply://;ref=sender")
    stream.server.message(scripted.OPEN)
    assert stream.take() == [events.Open(None)]


def test_each_opening_sends_its_settings_and_reads_the_scheme_anew(stream):
    stream.listener.close()
    stream.peer.expect(Up.CLOSE)
    stream.open({"mode": "snapshot+online", "lifenum": 66739, "rev.deal": 35})
    assert stream.server.url == "p2repl://FORTS_TRADE_REPL"
    assert stream.server.settings == "mode=snapshot+online;lifenum=66739;rev.deal=35"
    stream.opened([BEAT, DEAL]).server.row(deal(1), index=1)
    assert stream.take() == [events.StreamData(1, DEAL, deal(1))]


def test_a_row_outlives_the_librarys_memory(stream):
    stream.server.row(deal(3))
    stream.server.row(deal(4)[:24], index=1)
    first, second = stream.take()
    assert (first.table, first.record.amount) == (DEAL, 30)
    assert (second.table, second.record.replrev) == (BEAT, 4)


def test_nulls_are_a_byte_a_field(stream):
    stream.server.row(deal(3), nulls=b"\0\0\0\1\0")
    stream.server.row(deal(4), nulls=bytes(5))
    first, second = stream.take()
    assert (first.record.amount, first.record.side) == (None, 1)
    assert (second.nulls, second.record.amount) == (b"", 40)


def test_the_short_cut_takes_every_whole_row_that_has_no_null(fast):
    fast.server.row(deal(1))
    fast.server.row(deal(2), nulls=bytes(5))
    fast.server.row(deal(3), nulls=b"\0\0\0\1\0")
    fast.server.row(deal(4)[:24], index=1)
    assert fast.take() == [events.StreamData(0, DEAL, deal(3), b"\0\0\0\1\0")]
    assert fast.rows == [(0, deal(1)), (0, deal(2)), (1, deal(4)[:24])]


def test_a_row_may_lack_padding_and_a_deleted_one_its_columns(fast):
    fast.server.row(deal(1)[:29])
    fast.server.row(deal(2, act=2)[:24])
    assert [event.data for event in fast.take()] == [deal(1), deal(2, act=2)[:24] + bytes(8)]
    assert fast.rows == []


@pytest.mark.parametrize("which", ["stream", "fast"])
@pytest.mark.parametrize(("size", "index", "cause"), [(28, 0, "28 bytes for deal"), (32, 2, "does not have")])
def test_a_row_that_does_not_fit_the_scheme_is_an_error(request, peer, which, size, index, cause):
    stream = request.getfixturevalue(which)
    stream.server.row(deal(1)[:size], index=index)
    with pytest.raises(Plaza2Error, match=cause):
        stream.take()
    assert stream.listener.state is State.CLOSED


def test_message_memory_is_overwritten_after_the_callback(connection, peer):
    kept, seen = [], []
    stream = Stream(connection, peer, on_row=lambda index, data: kept.append(data)).opened()
    stream.react = lambda event: seen.append(bytes(kept[0]))
    messages = [MESSAGE.pack(scripted.STREAM_DATA, 0, 1, 0) + deal(1), MESSAGE.pack(scripted.COMMIT, 0, 0, 0)]
    peer.socket.sendall(b"".join(frame(stream.server.handle, Down.MESSAGE, item) for item in messages))
    stream.take()
    assert seen == [b"\xdd" * 32]


def test_frames_may_arrive_in_pieces(fast, connection, peer):
    payloads = [MESSAGE.pack(scripted.STREAM_DATA, 0, n, 0) + deal(n) for n in range(300)]
    data = b"".join(frame(fast.server.handle, Down.MESSAGE, payload) for payload in payloads)
    for start, end in [(0, 5), (5, 30), (30, 100), (100, 10_001), (10_001, None)]:
        peer.socket.sendall(data[start:end])
        connection.process(1)
    fast.take()
    assert fast.rows == [(0, deal(n)) for n in range(300)]


@pytest.mark.parametrize(
    ("state", "reason"), [(State.ERROR, CloseReason.ERROR), (State.CLOSED, CloseReason.SNAPSHOT_DONE)]
)
def test_a_close_by_the_server_brings_the_token_and_the_reason(stream, state, reason):
    stream.server.token("dG9rZW4=")
    stream.server.state(state)
    assert stream.take() == [events.ReplState("dG9rZW4="), events.Close(reason)]
    assert stream.listener.state is state
