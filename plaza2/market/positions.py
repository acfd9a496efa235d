"""Today's fills, and the positions that they and FORTS_POS_REPL make."""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice

from plaza2.backoff import Backoff
from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.market.fills import Fill as Fill, logged_fill, our_sides
from plaza2.market.packed_list import PackedList
from plaza2.market.tail import LogTail
from plaza2.problems import Problem, ProblemKind
from plaza2.replication.changes import Row, TableRows, time_in
from plaza2.replication.day import Anchor, day_start
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.tables import LiveTables
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import PrivateAction, Side, Status, SysEvent
from plaza2.scheme.facts import EVENTS

_DEAL_TABLES = ("user_deal", "user_multileg_deal")
_CLIENT_ACCOUNT = 2
_DEAL_FIELDS = "id_deal isin_id xamount code_buy code_sell private_order_id_buy private_order_id_sell"
DEAL_NEEDS = Needs({name: f"{_DEAL_FIELDS} {price_field(name)}" for name in _DEAL_TABLES}, _DEAL_TABLES[1:])
POSITION_NEEDS = Needs(
    {"position": "client_code isin_id xpos xday_open_qty last_deal_id", "info": "trades_lifenum trades_rev"}
)
_WHOLE_LOG = Anchor(None, 0)
# The deals with which the clearing house closes the positions in a contract that has expired.
_CLOSING = Status.FUTURES_EXECUTION | Status.OPTION_LAPSE | Status.EXPIRATION | Status.EXEC

# A client's code and an isin_id.
_Key = tuple[str, int]


@dataclass(frozen=True, slots=True)
class Position:
    """The position of `client_code` in `isin_id`. A short one is negative.

    `qty` is the exchange's own figure, with the deals that have come since it was worked out. `start_of_day`
    is the position as the calendar day began, and `bought` and `sold` count the contracts traded since.
    """

    client_code: str
    isin_id: int
    qty: int
    start_of_day: int
    bought: int
    sold: int


@dataclass(frozen=True, slots=True)
class Difference:
    """A position of `client_code` in `isin_id` that today's deals do not explain.

    FORTS_POS_REPL `reported` one figure as of `last_deal_id`, and another is `computed` from the deals up to
    it. With `ahead`, that deal has not reached us; it usually does within a moment.
    """

    client_code: str
    isin_id: int
    reported: int
    computed: int
    last_deal_id: int
    ahead: bool


@dataclass
class _Holding:
    """What is known of one client in one instrument."""

    # Its row in FORTS_POS_REPL. A contract that has expired has none, nor has a position that is very new.
    row: Row | None = None
    removed_row: Row | None = None
    # The last deal of each session, the last that was made before we listened, and the last that closed it.
    last_of_session: dict[int, int] = field(default_factory=dict)
    last_unwitnessed: int = 0
    last_closing: int = 0
    bought: int = 0
    sold: int = 0
    # Today's fills in order, by `_key_of`, and the change of position that each made.
    keys: list[int] = field(default_factory=list)
    changes: "array[int]" = field(default_factory=lambda: array("q"))

    def has(self, fill: Fill) -> bool:
        place = bisect_left(self.keys, key := _key_of(fill))
        return self.keys[place : place + 1] == [key]

    def add(self, fill: Fill) -> None:
        self.remove(fill)
        place = bisect_left(self.keys, key := _key_of(fill))
        self.keys.insert(place, key)
        self.changes.insert(place, fill.signed_qty)
        self._count(fill.signed_qty, 1)
        if fill.flags & _CLOSING:
            self.last_closing = max(self.last_closing, fill.deal_id)

    def remove(self, fill: Fill) -> None:
        if self.has(fill):
            del self.keys[place := bisect_left(self.keys, _key_of(fill))]
            self._count(self.changes.pop(place), -1)

    def after(self, deal_id: int) -> tuple[int, int]:
        """What was bought and sold in later deals. Only the shorter end of the day is added up."""
        place = bisect_left(self.keys, 4 * (deal_id + 1))
        is_late = 2 * place > len(self.keys)
        part = self.changes[place:] if is_late else self.changes[:place]
        bought, sold = sum(qty for qty in part if qty > 0), -sum(qty for qty in part if qty < 0)
        return (bought, sold) if is_late else (self.bought - bought, self.sold - sold)

    def _count(self, change: int, times: int) -> None:
        self.bought += times * max(change, 0)
        self.sold += times * max(-change, 0)


def _key_of(fill: Fill) -> int:
    """A client may be on both sides of a deal."""
    return 4 * fill.deal_id + 2 * (fill.side is Side.SELL) + fill.is_spread


class Positions(Live):
    """Clients' positions, kept current while `session` is polled. Any thread may read it.

    Going through it gives each `Position` that is open or has moved today. `partition` chooses the streams of
    one matching engine.
    """

    def __init__(self, session: Session, *, partition: int | None = None) -> None:
        # For plaza2's own packages. Each is called on the polling thread, under the session's lock: once for
        # each fill after the first load, and while the positions are valid for each that has changed.
        self.fill_observers: list[Callable[[Fill], None]] = []
        self.observers: list[Callable[[Position], None]] = []
        self._session = session
        self._log = Stream(partitioned("FORTS_TRADE_REPL", partition), _DEAL_TABLES)
        self._backoff = Backoff(session.gateway.retry_delay)
        self._tail: LogTail | None = None
        self._is_reloading = False
        # Where and when the day began by FORTS_POS_REPL, and the start for which the deals were asked.
        self._day = self._asked_day = _WHOLE_LOG
        self._day_began: datetime | None = None
        self._lost_day: Anchor | None = None
        self._sess_id = 0
        self._read_version = 0
        self._rows: dict[int, Row] = {}
        self._holdings: dict[_Key, _Holding] = {}
        self._fills: PackedList[Fill] = PackedList()
        # Places among those, by the row of a deal and by order. A row that is sent again takes new ones.
        self._deals: dict[int, tuple[int, ...]] = {}
        self._by_order: dict[int, tuple[int, ...]] = {}
        # The rows of the order log whose deals have not come yet, since no order holds between two listeners.
        self._foreseen: dict[int, Row] = {}
        self._has_loaded = False
        # What the observers have heard: the fills of this load and of the one before, and the positions.
        self._told_fills: tuple[set[int], ...] = (set(), set())
        self._told: dict[_Key, Position] = {}
        self._changed: set[_Key] = set()
        with session.lock:
            tables = f"{partitioned('FORTS_POS_REPL', partition)}:position,info,{EVENTS}"
            self._reported = LiveTables(session, tables, needs=POSITION_NEEDS)
            session.members.add(self)

    def _parts(self) -> list[Live | None]:
        return [self._reported, self._tail]

    def _is_whole(self) -> bool:
        return self._asked_day == self._day

    @property
    def fills(self) -> list[Fill]:
        """The fills since the calendar day began, in order."""
        with self._session.lock:
            fills, places = self._fills.copy(), list(self._deals.values())
        return sorted((fills[place] for some in places for place in some), key=_key_of)

    def latest_fills(self, count: int) -> list[Fill]:
        """Returns the last `count` of `fills`, in a time that does not depend on how many there are."""
        with self._session.lock:
            places = (place for some in reversed(self._deals.values()) for place in reversed(some))
            return sorted((self._fills[place] for place in islice(places, count)), key=_key_of)

    def __iter__(self) -> Iterator[Position]:
        with self._session.lock:
            found = [self.position_of(key) for key in sorted(self._holdings)]
        return (item for item in found if item.qty or item.start_of_day or item.bought or item.sold)

    def differences(self) -> list[Difference]:
        """Returns the positions that the day's start and its deals do not explain; normally none."""
        found = []
        with self._session.lock:
            latest = max((item.keys[-1] // 4 for item in self._holdings.values() if item.keys), default=0)
            for key, holding in sorted(self._holdings.items()):
                if (row := holding.row) is not None:
                    last, (bought, sold) = row["last_deal_id"], holding.after(self._counted_to(holding))
                    moved = holding.bought - bought - holding.sold + sold
                    if (computed := row["xday_open_qty"] + moved) != row["xpos"]:
                        found.append(Difference(*key, row["xpos"], computed, last, last > latest))
        return found

    def close(self) -> None:
        self._session.members.remove(self)
        super().close()

    def drop(self) -> None:
        """Its streams are members of their own."""

    def advance(self, connection: Connection | None) -> None:
        if not self._reported.valid:
            return
        if self._read_version != self._reported.version:
            self._read_reported()
        tail = self._tail
        if tail is not None and (tail.broken or self._asked_day != self._day):
            tail.close()
            self._tail = None
            if self._asked_day == self._day:
                text = f"{self._log.name} does not continue the day's start: {tail.broken}."
                self._problem = Problem(ProblemKind.BEHIND, text)
                # FORTS_POS_REPL may name a life that is gone until the next midnight.
                self._lost_day = self._day
                self._backoff.failed()
        elif tail is None and not self._backoff.remaining:
            if self._asked_day != self._day:
                self._told_fills = (set(), self._told_fills[0])
            self._asked_day, self._is_reloading = self._day, True
            anchor = _WHOLE_LOG if self._lost_day == self._day else self._day
            # The oldest deal on the server is usually later than the day's start, which proves no gap.
            self._tail = LogTail(
                self._session, self._log, anchor, _DEAL_TABLES, self._hear, must_reach=False, needs=DEAL_NEEDS
            )
        elif self.valid:
            self._problem = None
            self._backoff.succeeded()

    @property
    def is_clearing(self) -> bool:
        """Whether a session has ended and the next is not ready. It is for plaza2's own packages."""
        bounds = (SysEvent.CLEARING_STARTED, SysEvent.SESSION_DATA_READY)
        events = [row for row in self._reported.get(EVENTS, {}).values() if row.get("event_type") in bounds]
        last = max(events, key=lambda row: (row.get("event_id") or 0, row["replrev"]), default=None)
        return last is not None and last["event_type"] == SysEvent.CLEARING_STARTED

    def fills_of(self, order_id: int) -> list[Fill]:
        with self._session.lock:
            return [self._fills[place] for place in self._by_order.get(order_id, ())]

    def foresee(self, rows: TableRows) -> None:
        """Count the trades among these rows of the order log, unless their deals have come already."""
        if rows.table.name.lower() == "orders_log":
            traded = (rows.column("private_action") == PrivateAction.TRADE) & (rows.column("replact") == 0)
            for line in traded.nonzero()[0].tolist():
                self._foresee(rows.row(line))

    def forget_foreseen(self) -> None:
        """The order log is joined anew, and a new life may have taken them back."""
        while self._foreseen:
            fill = logged_fill(self._foreseen.popitem()[1])
            self._holding(fill.client_code, fill.isin_id).remove(fill)

    def _foresee(self, row: Row) -> None:
        if row["id_deal"] and not self._is_before_today(row):
            fill = logged_fill(row)
            if not (holding := self._holding(fill.client_code, fill.isin_id)).has(fill):
                holding.add(fill)
                self._foreseen[_key_of(fill)] = row

    def position_of(self, key: _Key) -> Position:
        """The start of the day is not the base, since around midnight it changes apart from the deals."""
        holding = self._holdings.get(key) or _Holding()
        bought, sold = holding.after(self._counted_to(holding))
        if (row := holding.row) is None:
            return Position(*key, bought - sold, 0, bought, sold)
        return Position(*key, row["xpos"] + bought - sold, row["xday_open_qty"], holding.bought, holding.sold)

    def _counted_to(self, holding: _Holding) -> int:
        """The last deal that FORTS_POS_REPL is known to have counted. With no row, they came to nothing."""
        counted = [last for sess_id, last in holding.last_of_session.items() if 0 < sess_id < self._sess_id]
        if holding.row is not None:
            return max([int(holding.row["last_deal_id"]), *counted])
        counted.append(holding.last_closing)
        if holding.removed_row is not None:
            counted.append(holding.removed_row["last_deal_id"])
        if holding.last_unwitnessed > max(counted, default=0) and any(
            row["last_deal_id"] > holding.last_unwitnessed for row in self._rows.values()
        ):
            counted.append(holding.last_unwitnessed)
        return max(counted, default=0)

    def _read_reported(self) -> None:
        self._read_version = self._reported.version
        info = self._reported["info"]
        self._day = day_start(info)
        self._day_began = max(
            filter(None, (time_in(row, "server_time") for row in info.values())), default=None
        )
        events = self._reported.get(EVENTS, {}).values()
        ready = (row.get("sess_id") for row in events if row.get("event_type") == SysEvent.SESSION_DATA_READY)
        if (sess_id := max(filter(None, ready), default=0)) != self._sess_id:
            self._sess_id = sess_id
            self._changed.update(self._holdings)
        old, self._rows = self._rows, dict(self._reported["position"].items())
        for replid, row in old.items():
            if self._rows.get(replid) is not row and _is_clients(row):
                holding = self._holding(row["client_code"], row["isin_id"])
                holding.row, holding.removed_row = None, row
        for replid, row in self._rows.items():
            if old.get(replid) is not row and _is_clients(row):
                self._holding(row["client_code"], row["isin_id"]).row = row

    def _holding(self, *key: *_Key) -> _Holding:
        """For changing it."""
        self._changed.add(key)
        return self._holdings.setdefault(key, _Holding())

    def _hear(self, parts: list[TableRows]) -> None:
        witnessed = not self._is_reloading
        if self._is_reloading:
            self._is_reloading = False
            self._forget_deals()
        fills = [fill for rows in parts for row in rows for fill in self._take(row, witnessed)]
        for fill in sorted(fills, key=_key_of):
            is_new = self._has_loaded and not any(_key_of(fill) in told for told in self._told_fills)
            self._told_fills[0].add(_key_of(fill))
            for on_fill in tuple(self.fill_observers) if is_new else ():
                on_fill(fill)
        self._has_loaded = self._has_loaded or (self._tail is not None and self._tail.valid)
        if self._changed and self.valid:
            self._tell_positions()

    def _forget_deals(self) -> None:
        self._changed.update(self._holdings)
        self._fills, self._deals, self._by_order = PackedList(), {}, {}
        self._holdings = {key: _Holding(old.row, old.removed_row) for key, old in self._holdings.items()}
        foreseen, self._foreseen = self._foreseen, {}
        for row in foreseen.values():
            self._foresee(row)

    def _take(self, deal: Row, witnessed: bool) -> list[Fill]:
        key = 2 * deal["replid"] + (deal.table != _DEAL_TABLES[0])
        for place in self._deals.pop(key, ()):
            old = self._fills[place]
            self._by_order[old.order_id] = tuple(n for n in self._by_order[old.order_id] if n != place)
            if not old.is_spread:
                self._holding(old.client_code, old.isin_id).remove(old)
        if deal.deleted or self._is_before_today(deal):
            return []
        fills = list(our_sides(deal))
        self._deals[key] = tuple(map(self._fills.append, fills))
        for fill, place in zip(fills, self._deals[key], strict=True):
            self._by_order[fill.order_id] = (*self._by_order.get(fill.order_id, ()), place)
            if not fill.is_spread:
                self._foreseen.pop(_key_of(fill), None)
                holding = self._holding(fill.client_code, fill.isin_id)
                holding.add(fill)
                holding.last_of_session[deal.get("sess_id") or 0] = fill.deal_id
                if not witnessed:
                    holding.last_unwitnessed = fill.deal_id
        return fills

    def _is_before_today(self, deal: Row) -> bool:
        if self._lost_day != self._asked_day:
            return bool(deal["replrev"] <= self._asked_day.revision)
        moment = time_in(deal, "moment")
        return moment is not None and self._day_began is not None and moment < self._day_began

    def _tell_positions(self) -> None:
        changed, self._changed = self._changed, set()
        for key in sorted(changed) if self.observers else ():
            position = self.position_of(key)
            if position != self._told.get(key, Position(*key, 0, 0, 0, 0)):
                self._told[key] = position
                for observer in tuple(self.observers):
                    observer(position)


def _is_clients(row: Row) -> bool:
    """A firm's total has a code that ends in zeros, and no deals of its own."""
    return row.get("account_type") == _CLIENT_ACCOUNT or not row["client_code"].endswith("000")
