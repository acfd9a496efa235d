"""plaza2's readers as users call them. What they say is handed to the judge as plain values."""

import gc
import sys
from collections import defaultdict, deque
from decimal import Decimal
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from unittest import mock

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from plaza2.feeds import Fast, Feed, Selection, Simba, Spb, export_parquet, order_arrays, record_batches
from plaza2.sim.feeds.fast import templates_xml
from tests.soak.feeds.judge import DEPTH, Tables
from tests.soak.feeds.lines import BOTH, endpoint
from tests.soak.feeds.truth import DEFINITIONS, LOG, SNAPSHOTS, TRADES

# A configuration's groups, with the type of each stream. The log's group has the name that files give it.
_GROUPS = {
    "book": {LOG: "Incremental", SNAPSHOTS: "Snapshot"},
    "Trades": {TRADES: "Incremental"},
    "Instruments": {DEFINITIONS: "Instrument Replay"},
}


def make_protocol(name, folder):
    if name != "fast":
        return Simba() if name == "simba" else Spb()
    (folder / "templates.xml").write_text(templates_xml(), "utf-8")
    return Fast(folder / "templates.xml")


def whole_books(feed, instruments):
    return {
        key: (tuple(map(tuple, feed.books[key].bids())), tuple(map(tuple, feed.books[key].asks())))
        for key in instruments
        if not feed.is_stale(key)
    }


def lost_by_channel(feed):
    return {name: stats.lost for name, stats in feed.stats.items() if stats.lost}


class Listener:
    """A `Feed` with callbacks. `heard` gets the sending time of each packet of updates or trades."""

    def __init__(self, protocol, *configuration):
        self.heard, self.told, self._protocol, self._last = [], [], protocol, None
        self._streams = {"{}:{}".format(*endpoint(its, feed)) for its in (LOG, TRADES) for feed in BOTH}
        self.feed = Feed(protocol, *configuration, on_trade=self.told.append, on_message=self._hear)

    def _hear(self, _, message):
        # A packet's messages come one after another, and only a repeat of the packet has its first again.
        if message.stream in self._streams and (
            self._last is None or message.sent != self._last.sent or message[:3] == self._last[:3]
        ):
            self._last = message
            self.heard.append(self._protocol.sent_ns(message))


class LiveListener(Listener):
    """It is polled as on the wire, but the soak stands in for its sockets and its clock."""

    def __init__(self, protocol, folder, patches):
        (folder / "configuration.xml").write_text(_configuration(), "utf-8")
        super().__init__(protocol, folder / "configuration.xml", list(_GROUPS))
        self._waiting, self._seconds = [], 0.0
        receiver = SimpleNamespace(receive=lambda _: self._waiting, close=lambda: None)
        clock = SimpleNamespace(monotonic=lambda: self._seconds)
        patches.enter_context(
            mock.patch.multiple("plaza2.feeds.reader", Receiver=lambda *_: receiver, time=clock)
        )
        patches.enter_context(self.feed.listen())

    def poll(self, frames, seconds):
        self._waiting = [("{}:{}".format(*frame.endpoint), frame.packet.payload) for frame in frames]
        self._seconds = seconds
        self.feed.poll(0)

    def size(self):
        """The bytes of the feed's Python objects, without the queues that have a limit of their own."""
        size, met, waiting = 0, {id(self._protocol), id(self.told)}, [self.feed]
        while waiting:
            item = waiting.pop()
            if id(item) in met or isinstance(item, type | FunctionType | MethodType | ModuleType):
                continue
            met.add(id(item))
            if not (isinstance(item, deque) and item.maxlen):
                size += sys.getsizeof(item)
                waiting += gc.get_referents(item)
        return size


def _configuration():
    def connections(types):
        return "".join(
            "<connection><type>{}</type><ip>{}</ip><port>{}</port></connection>".format(
                kind, *endpoint(its, feed)
            )
            for its, kind in types.items()
            for feed in BOTH
        )

    groups = (
        f'<MarketDataGroup feedType="{n}">{connections(its)}</MarketDataGroup>' for n, its in _GROUPS.items()
    )
    return f"<configuration>{''.join(groups)}</configuration>"


def read(paths, protocol, until=None):
    return Feed(protocol).read(*paths, selection=Selection(until=until))


def orders(paths, rows):
    """Each order's message, after its sending time."""
    names = ["SendingTime", "SecurityID", "MDEntryID", "MDEntryPx"]
    lines = (line for array in order_arrays(paths, rows=rows) for line in array[names].tolist())
    return [(*line[:3], Decimal(line[3]).scaleb(-5)) for line in lines]


def batches(paths, protocol):
    found = defaultdict(list)
    for name, batch in record_batches(paths, protocol, levels=DEPTH):
        found[name].append(batch)
    return _tables({name: pa.Table.from_batches(its) for name, its in found.items()}, "")


def export(paths, protocol, folder, *, by_date):
    export_parquet(paths, protocol, folder, levels=DEPTH, by_date=by_date)
    found = defaultdict(list)
    for path in sorted(folder.glob("*/date=*/*.parquet" if by_date else "*.parquet")):
        found[path.parents[1].name if by_date else path.stem].append(pq.ParquetFile(path).read())
    return _tables({name: pa.concat_tables(its) for name, its in found.items()}, "_ns" if by_date else "")


def _logged(tables, suffix):
    """The sending times of the log's messages, from the table of each kind."""
    times = set()
    for table in tables.values():
        for name in {f"SendingTime{suffix}", f"system_time{suffix}"}.intersection(table.column_names):
            times.update(table[name].filter(pc.equal(table["channel"], "book")).cast(pa.int64()).to_pylist())
    return times


def _tables(tables, suffix):
    """A timestamp's name with `suffix` gives its nanoseconds."""
    time = f"time{suffix}"

    def rows(name, *columns):
        if (table := tables.get(name)) is None:
            return []
        values = (table[its].cast(pa.int64()) if its == time else table[its] for its in columns)
        return list(zip(*map(_listed, values), strict=True))

    def side(cells):
        return tuple(pair for pair in zip(cells[::2], cells[1::2], strict=True) if pair[1] is not None)

    cells = [f"{s}_{part}_{n + 1}" for s in ("bid", "ask") for n in range(DEPTH) for part in ("price", "qty")]
    return Tables(
        logged=_logged(tables, suffix),
        trades=rows("trades", "instrument", "trade_id", "price", "qty"),
        gaps=rows("gaps", "channel", "first", "last", time),
        levels=[
            (*row[:3], (side(row[3 : 3 + 2 * DEPTH]), side(row[3 + 2 * DEPTH :])))
            for row in rows("levels", time, "instrument", "stale", *cells)
        ],
    )


def _listed(column):
    """As `to_pylist`, but each distinct value is converted once."""
    coded = column.combine_chunks().dictionary_encode()
    values = [*coded.dictionary.to_pylist(), None]
    return [values[place] for place in coded.indices.fill_null(-1).to_numpy().tolist()]
