"""The instruments of the current session."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from difflib import get_close_matches
from typing import Any

from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.market.status import GroupStatus, Membership, strictest
from plaza2.replication.changes import Row
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.tables import LiveTables
from plaza2.scheme.enums import GroupState

_TABLES = "session,fut_sess_contents,opt_sess_contents,fut_vcb,opt_vcb,sess_option_series,instr2matching_map"
_MAP = "instr2matching_map"
_CONTENTS = "sess_id isin_id isin"
NEEDS = Needs(
    {
        "session": "sess_id",
        "fut_sess_contents": _CONTENTS,
        "opt_sess_contents": _CONTENTS,
        "instr2matching_map": "base_contract_id matching_id",
    },
    optional_tables=_TABLES.split(",")[2:],
)
GROUP_NEEDS = Needs({"security_group_state": "security_group_id type state"})
_STATES = {int(state): state for state in GroupState}


@dataclass(frozen=True, slots=True)
class Instrument:
    """A contract of the current session. What the reference data does not give is None.

    Attributes:
        isin_id: The number by which orders and streams name it.
        code: Its long code.
        short_code: Its short code.
        name: Its name in words.
        kind: `future`, `option` or `spread`.
        base_contract: The code of its base contract.
        sess_id: The trading session that lists it.
        price_step: Every price must be a multiple of this.
        lowest_price: The bottom of its price band. An option has none.
        highest_price: The top of its price band.
        last_trade: When trading in it ends.
        partition: The matching engine on which it trades.
        strike: An option's strike.
        option_kind: `call` or `put`, for an option.
        underlying: The isin_id of an option's underlying contract.
        expiry: The date on which an option expires.
        step_value: What one price step is worth for one contract, in roubles.
    """

    isin_id: int
    code: str
    short_code: str
    name: str
    kind: str
    base_contract: str
    sess_id: int
    price_step: Decimal | None
    lowest_price: Decimal | None
    highest_price: Decimal | None
    last_trade: datetime | None
    partition: int | None
    _membership: Membership = field(repr=False)
    strike: Decimal | None = None
    option_kind: str | None = None
    underlying: int | None = None
    expiry: date | None = None
    step_value: Decimal | None = None

    def check_price(self, price: Decimal, *, band: bool = True) -> None:
        """Raise InputError if `price` is between two steps or, with `band`, outside the price band."""
        low, high = self.lowest_price, self.highest_price
        if band and low is not None and high is not None and not low <= price <= high:
            raise InputError(
                f"{price} is outside the limits of {self.code}, {low.normalize():f} to {high.normalize():f}"
            )
        if self.price_step and price % self.price_step:
            raise InputError(
                f"{price} is not a multiple of the price step of {self.code}, {self.price_step.normalize():f}"
            )


class Listing:
    """The instruments as of one version of the tables. It never changes, so any thread may read it."""

    def __init__(self, version: int, instruments: list[Instrument], engines: set[int]) -> None:
        self.version = version
        self.by_id = {item.isin_id: item for item in instruments}
        self.by_code: dict[str, list[Instrument]] = {}
        for item in self.by_id.values():
            for code in {item.code.lower(), (item.short_code or item.code).lower()}:
                self.by_code.setdefault(code, []).append(item)
        self.partitions = engines


class Instruments(Live):
    """The exchange's present instruments, kept current while `session` is polled.

    Going through it gives each `Instrument`, and `instruments[key]` finds one. With `statuses`, `status`
    works too.
    """

    def __init__(self, session: Session, *, statuses: bool = False) -> None:
        self._session = session
        self._reference = LiveTables(session, f"FORTS_REFDATA_REPL:{_TABLES}", needs=NEEDS)
        self._groups = (
            LiveTables(session, "FORTS_SECURITYGROUPSTATE_REPL", needs=GROUP_NEEDS) if statuses else None
        )
        self._built = Listing(0, [], set())

    def _parts(self) -> list[LiveTables]:
        return [self._reference] if self._groups is None else [self._reference, self._groups]

    @property
    def loading(self) -> bool:
        """Whether the reference data have begun to come, and are not whole yet."""
        return self._reference.version > 0 and not (self.valid or self.problem)

    def __iter__(self) -> Iterator[Instrument]:
        return iter(self.listing().by_id.values())

    def __getitem__(self, key: int | str) -> Instrument:
        """Returns the instrument whose isin_id, long code or short code is `key`.

        Letter case matters only to tell codes apart. Raises InputError for an unknown or ambiguous key.
        """
        if isinstance(key, int):
            found = [item] if (item := self.listing().by_id.get(key)) else []
        else:
            alike = self.listing().by_code.get(key.lower(), [])
            found = [item for item in alike if key in (item.code, item.short_code)] or alike
        if len(found) > 1:
            raise InputError(
                f"{key} means several instruments: {', '.join(str(i.isin_id) for i in found)}. Use --isin-id."
            )
        if not found:
            near = get_close_matches(
                str(key)[:40], [code for i in self for code in (i.code, i.short_code) if code], 1
            )
            advice = f"Did you mean {near[0]}?" if near else "`plaza2 instruments` lists them."
            raise InputError(f"The current session has no instrument {key}. {advice}")
        return found[0]

    def partitions_of(self, isin_id: int) -> set[int]:
        """The matching engines on which the instrument may trade: all of them, if its own is not known."""
        listing = self.listing()
        item = listing.by_id.get(isin_id)
        return listing.partitions if item is None or item.partition is None else {item.partition}

    def status(self, instrument: Instrument) -> GroupState:
        """Returns the strictest status among the groups of `instrument`.

        Raises InputError unless these instruments were made with `statuses=True`.
        """
        if self._groups is None:
            raise InputError("Statuses need Instruments(session, statuses=True)")
        rows = self._groups.get("security_group_state", {}).values()
        latest = {row["security_group_id"]: row for row in sorted(rows, key=lambda row: row["replrev"])}
        names = ("section_id", "base_contract_id", "trade_mode_mask", "group_mask")
        # A state that is newer than this package is not taken to allow anything.
        groups = [
            GroupStatus(
                row["type"],
                _STATES.get(row["state"], GroupState.FORBIDDEN),
                *(row.get(n) or 0 for n in names),
            )
            for row in latest.values()
        ]
        return strictest(groups, instrument._membership)

    def listing(self) -> Listing:
        if self._built.version != self._reference.version:
            with self._session.lock:
                engines = {row["matching_id"] for row in self._reference.get(_MAP, {}).values()}
                self._built = Listing(self._reference.version, list(self._read()), engines)
        return self._built

    def _read(self) -> Iterator[Instrument]:
        def rows(table: str) -> list[Row]:
            return list(self._reference.get(table, {}).values())

        # A session's row comes after its instruments, so the latest one is always whole.
        sess_id = max((row["sess_id"] for row in rows("session") or rows("fut_sess_contents")), default=0)
        partitions = {row["base_contract_id"]: row["matching_id"] for row in rows(_MAP)}
        all_series = {
            row.get("series_id"): row for row in rows("sess_option_series") if row.get("sess_id") == sess_id
        }
        for prefix in ("fut", "opt"):
            bases = {row.get("base_contract_code"): row for row in rows(f"{prefix}_vcb")}
            for row in rows(f"{prefix}_sess_contents"):
                if row["sess_id"] != sess_id:
                    continue
                base = bases.get(row.get("base_contract_code"))
                section, base_id = (
                    (base.get("section_id") or 0, base.get("base_contract_id") or 0) if base else (0, 0)
                )
                is_option = prefix == "opt"
                kind = "option" if is_option else "spread" if row.get("multileg_type") else "future"
                low, high = (None, None) if is_option else _band(row)
                series = all_series.get(row.get("option_series_id"))
                stepped = series if is_option else row
                yield Instrument(
                    isin_id=row["isin_id"],
                    code=row["isin"],
                    short_code=row.get("short_isin"),
                    name=row.get("name"),
                    kind=kind,
                    base_contract=row.get("base_contract_code"),
                    sess_id=sess_id,
                    price_step=None if stepped is None else stepped.get("min_step"),
                    lowest_price=low,
                    highest_price=high,
                    last_trade=row.get("last_trade_date"),
                    partition=partitions.get(base_id) if base else None,
                    step_value=None if stepped is None else stepped.get("step_price"),
                    _membership=Membership(
                        section, base_id, row.get("trade_mode_id") or 0, row.get("group_mask") or 0
                    ),
                    **(_option_terms(row, series) if is_option else {}),
                )


def _option_terms(row: Row, series: Row | None) -> dict[str, Any]:
    underlying, expiry = (
        (None, None) if series is None else map(series.get, ("underlying_id", "expiration_date"))
    )
    expiry = expiry or row.get("last_trade_date")
    return {
        "strike": row.get("strike"),
        "option_kind": None if row.get("put") is None else "put" if row["put"] else "call",
        "underlying": row.get("fut_isin_id") or underlying or None,
        "expiry": expiry and expiry.date(),
    }


def _band(row: Row) -> tuple[Decimal | None, Decimal | None]:
    """The limits are distances from the settlement price, which moves during the session."""
    down, up, settlement = row.get("limit_down"), row.get("limit_up"), row.get("settlement_price")
    if down is None or up is None or settlement is None or not (down or up):
        return None, None
    return settlement - down, settlement + up
