"""Each client's money, margin and variation margin."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Generic, NamedTuple, TypeVar

from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.market.callbacks import Unsubscribe, subscribe
from plaza2.market.every_engine import EveryEngine
from plaza2.market.instruments import Instruments
from plaza2.replication.changes import Row
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.stream import partitioned
from plaza2.replication.tables import LiveTables

T = TypeVar("T")

_VM_TABLES = ("fut_vm", "opt_vm")
PART_NEEDS = Needs({"part": "client_code money_amount money_free money_blocked fee limits_set"})
VM_NEEDS = Needs(dict.fromkeys(_VM_TABLES, "client_code sess_id vm"))
_ZERO = Decimal("0.00")


@dataclass(frozen=True, slots=True)
class ClientFunds:
    """One client's funds, in roubles.

    Attributes:
        client_code: The client's code, with the broker's.
        money: Its trading limit, with what it has pledged. This is not the balance of its account.
        free: What is left for new positions, as the exchange works it out.
        margin: What its positions and orders have blocked.
        variation_margin: What a clearing at the current prices would pay it, with the funding and dividends
            of perpetual futures. A loss is negative.
        premium: The premium of its deals in options that are not margined.
        fee: The exchange's fees that have been taken from its limit.
        is_checked: Whether the exchange holds its orders to the limit.
    """

    client_code: str
    money: Decimal
    free: Decimal
    margin: Decimal
    variation_margin: Decimal
    premium: Decimal
    fee: Decimal
    is_checked: bool


class _Gain(NamedTuple):
    client_code: str
    sess_id: int
    variation_margin: Decimal
    premium: Decimal


class _Decoder(Generic[T]):
    """A cache of decoded rows, since a broker has thousands and few of them change at a time."""

    def __init__(self, decode: Callable[[Row], T]) -> None:
        self._decode = decode
        # The row is kept so that no other can get its id.
        self._known: dict[int, tuple[Row, T]] = {}

    def __call__(self, rows: Iterable[Row]) -> list[T]:
        self._known = {id(row): self._known.get(id(row)) or (row, self._decode(row)) for row in rows}
        return [value for _, value in self._known.values()]


class Funds(Live):
    """The funds of the login's clients, kept current while `session` is polled. Any thread may read it.

    Going through it gives each `ClientFunds`, and `funds[code]` finds one. The rows of firms are left out.
    It is valid only while it has the variation margin of every matching engine. It learns the engines from
    the reference data, which it loads unless you give it the `instruments` that you have already.
    """

    def __init__(self, session: Session, *, instruments: Instruments | None = None) -> None:
        self._session = session
        self._observers: list[Callable[[ClientFunds], None]] = []
        self._decode_limits, self._decode_gains = _Decoder(_limits_in), _Decoder(_gain_in)
        self._versions: object = None
        self._by_code: dict[str, ClientFunds] = {}
        self._told = self._by_code
        with session.lock:
            self._limits = LiveTables(session, "FORTS_PART_REPL:part", needs=PART_NEEDS)
            self._gains = EveryEngine(session, self._open_gains, instruments=instruments)
            session.members.add(self)

    def _open_gains(self, partition: int | None) -> LiveTables:
        stream = f"{partitioned('FORTS_VM_REPL', partition)}:{','.join(_VM_TABLES)}"
        return LiveTables(self._session, stream, needs=VM_NEEDS)

    def _parts(self) -> list[Live]:
        return [self._limits, self._gains]

    def __iter__(self) -> Iterator[ClientFunds]:
        return iter(self._current().values())

    def __getitem__(self, client_code: str) -> ClientFunds:
        """Returns the funds of `client_code`, which has 7 characters, or 3 without the broker's code.

        Raises InputError if no client has that code, or if clients of several brokers have it.
        """
        found = self._find(client_code)
        if len(found) > 1:
            codes = ", ".join(item.client_code for item in found)
            raise InputError(f"{client_code} means several clients: {codes}. Give all 7 characters.")
        if not found:
            advice = "Check its letters and case." if self.valid else "The funds are not valid now."
            raise InputError(f"FORTS_PART_REPL has no client {client_code!r}. {advice}")
        return found[0]

    def __contains__(self, client_code: str) -> bool:
        return bool(self._find(client_code))

    def on_change(self, function: Callable[[ClientFunds], object]) -> Unsubscribe:
        """Call `function` with each client's funds that change, off the polling thread.

        Nothing is told while the funds are not valid. When they become so, it gets those that differ from
        what they last were, which the first time is all of them. Returns a function that unsubscribes.
        """
        with self._session.lock:
            # What the caller can read already is no change to it.
            self._tell()
            return subscribe(self._session, self._observers, function)

    def close(self) -> None:
        self._session.members.remove(self)
        super().close()

    def drop(self) -> None:
        """Its streams are members of their own."""

    def advance(self, connection: Connection | None) -> None:
        if self._observers:
            self._tell()

    def _tell(self) -> None:
        if self.valid and self._current() is not self._told:
            told, self._told = self._told, self._current()
            for item in self._told.values():
                for observer in tuple(self._observers) if item != told.get(item.client_code) else ():
                    observer(item)

    def _find(self, code: str) -> list[ClientFunds]:
        by_code = self._current()
        if code in by_code:
            return [by_code[code]]
        return [item for whole, item in by_code.items() if whole[4:] == code]

    def _current(self) -> dict[str, ClientFunds]:
        """It is replaced and never changed, so it can be gone through without the lock."""
        with self._session.lock:
            streams = (self._limits, *self._gains.parts.values())
            if (versions := [(tables.version, tables) for tables in streams]) != self._versions:
                self._versions, self._by_code = versions, self._read()
            return self._by_code

    def _read(self) -> dict[str, ClientFunds]:
        tables = (engine.get(name, {}) for engine in self._gains.parts.values() for name in _VM_TABLES)
        gains = self._decode_gains(row for table in tables for row in table.values())
        # An earlier day's variation margin has been cleared, and is in the money already.
        sess_id = max((gain.sess_id for gain in gains), default=0)
        of_client: defaultdict[str, list[_Gain]] = defaultdict(list)
        for gain in gains:
            if gain.sess_id == sess_id:
                of_client[gain.client_code].append(gain)
        limits = {
            item.client_code: item for item in self._decode_limits(self._limits.get("part", {}).values())
        }
        return {
            code: _with_gains(limits[code], of_client[code]) for code in sorted(limits) if _is_client(code)
        }


def _is_client(code: str) -> bool:
    """A firm's code is shorter, or is filled up with zeros."""
    return code[4:] not in ("", "000")


def _amount(row: Row, name: str) -> Decimal:
    return row.get(name) or _ZERO


def _limits_in(row: Row) -> ClientFunds:
    return ClientFunds(
        client_code=row["client_code"] or "",
        money=_amount(row, "money_amount"),
        free=_amount(row, "money_free"),
        margin=_amount(row, "money_blocked"),
        variation_margin=_ZERO,
        premium=_ZERO,
        fee=_amount(row, "fee"),
        is_checked=bool(row["limits_set"]),
    )


def _gain_in(row: Row) -> _Gain:
    # The field `vm` alone is what closing the position would bring. A clearing also pays these two.
    at_clearing = _amount(row, "vm") - _amount(row, "swap_rate") + _amount(row, "index_div")
    return _Gain(row["client_code"], row["sess_id"] or 0, at_clearing, _amount(row, "premium"))


def _with_gains(limits: ClientFunds, gains: list[_Gain]) -> ClientFunds:
    if not gains:
        return limits
    return replace(
        limits,
        variation_margin=sum((gain.variation_margin for gain in gains), _ZERO),
        premium=sum((gain.premium for gain in gains), _ZERO),
    )
