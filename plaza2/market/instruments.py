"""The instruments of the current session."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from difflib import get_close_matches

from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.market.live import Live
from plaza2.market.status import GroupStatus, Membership, strictest
from plaza2.replication.changes import Row
from plaza2.replication.tables import LiveTables
from plaza2.scheme.enums import GroupState

_TABLES = "session,fut_sess_contents,opt_sess_contents,fut_vcb,opt_vcb,sess_option_series,instr2matching_map"
_STATES = {int(state): state for state in GroupState}


@dataclass(frozen=True, slots=True)
class Instrument:
    """`kind` is future, option or spread. What the reference data does not give is None."""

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

    def check_price(self, price: Decimal) -> None:
        """Raise InputError if the exchange would refuse the price."""
        low, high = self.lowest_price, self.highest_price
        if low is not None and high is not None and not low <= price <= high:
            raise InputError(
                f"{price} is outside the limits of {self.code}, {low.normalize():f} to {high.normalize():f}"
            )
        if self.price_step and price % self.price_step:
            raise InputError(
                f"{price} is not a multiple of the price step of {self.code}, {self.price_step.normalize():f}"
            )


class Instruments(Live):
    """`instruments[key]` takes an isin_id, or a long or short code. With `statuses`, `status` works too."""

    def __init__(self, session: Session, *, statuses: bool = False) -> None:
        self._session = session
        self._reference = LiveTables(session, f"FORTS_REFDATA_REPL:{_TABLES}")
        self._groups = LiveTables(session, "FORTS_SECURITYGROUPSTATE_REPL") if statuses else None
        self._built: tuple[int, dict[int, Instrument]] = (0, {})

    @property
    def valid(self) -> bool:
        return self._reference.online and (self._groups is None or self._groups.online)

    def close(self) -> None:
        self._reference.close()
        if self._groups is not None:
            self._groups.close()

    def __iter__(self) -> Iterator[Instrument]:
        return iter(self._current().values())

    def __getitem__(self, key: int | str) -> Instrument:
        """Raises InputError for an unknown or ambiguous key. Letter case matters only to tell codes apart."""
        if isinstance(key, int):
            found = [item] if (item := self._current().get(key)) else []
        else:
            alike = [item for item in self if key.lower() in (item.code.lower(), item.short_code.lower())]
            found = [item for item in alike if key in (item.code, item.short_code)] or alike
        if len(found) > 1:
            raise InputError(
                f"{key} means several instruments: {', '.join(str(i.isin_id) for i in found)}. Use --isin-id."
            )
        if not found:
            near = get_close_matches(
                str(key)[:40], [code for i in self for code in (i.code, i.short_code)], 1
            )
            advice = f"Did you mean {near[0]}?" if near else "`plaza2 instruments` lists them."
            raise InputError(f"The current session has no instrument {key}. {advice}")
        return found[0]

    def status(self, instrument: Instrument) -> GroupState:
        """The strictest status among the instrument's groups."""
        if self._groups is None:
            raise InputError("Statuses need Instruments(session, statuses=True)")
        rows = self._groups.get("security_group_state", {}).values()
        latest = {row["security_group_id"]: row for row in sorted(rows, key=lambda row: row["replrev"])}
        names = ("section_id", "base_contract_id", "trade_mode_mask", "group_mask")
        # A state that is newer than this package is not taken to allow anything.
        groups = [
            GroupStatus(
                row["type"], _STATES.get(row["state"], GroupState.FORBIDDEN), *(row[n] or 0 for n in names)
            )
            for row in latest.values()
        ]
        return strictest(groups, instrument._membership)

    def _current(self) -> dict[int, Instrument]:
        if self._built[0] != self._reference.version:
            self._built = self._reference.version, {item.isin_id: item for item in self._read()}
        return self._built[1]

    def _read(self) -> Iterator[Instrument]:
        def rows(table: str) -> list[Row]:
            return list(self._reference.get(table, {}).values())

        # A session's row comes after its instruments, so the latest one is always whole.
        sess_id = max((row["sess_id"] for row in rows("session") or rows("fut_sess_contents")), default=0)
        partitions = {row["base_contract_id"]: row["matching_id"] for row in rows("instr2matching_map")}
        steps = {
            row["series_id"]: row["min_step"]
            for row in rows("sess_option_series")
            if row["sess_id"] == sess_id
        }
        for prefix in ("fut", "opt"):
            bases = {row["base_contract_code"]: row for row in rows(f"{prefix}_vcb")}
            for row in rows(f"{prefix}_sess_contents"):
                if row["sess_id"] != sess_id:
                    continue
                base = bases.get(row["base_contract_code"])
                section, base_id = (base["section_id"], base["base_contract_id"]) if base else (0, 0)
                is_option = prefix == "opt"
                kind = "option" if is_option else "spread" if row["multileg_type"] else "future"
                low, high = (None, None) if is_option else _limits(row)
                yield Instrument(
                    isin_id=row["isin_id"],
                    code=row["isin"],
                    short_code=row["short_isin"],
                    name=row["name"],
                    kind=kind,
                    base_contract=row["base_contract_code"],
                    sess_id=sess_id,
                    price_step=steps.get(row["option_series_id"]) if is_option else row["min_step"],
                    lowest_price=low,
                    highest_price=high,
                    last_trade=row["last_trade_date"],
                    partition=partitions.get(base_id),
                    _membership=Membership(section, base_id, row["trade_mode_id"], row["group_mask"]),
                )


def _limits(row: Row) -> tuple[Decimal | None, Decimal | None]:
    """The specification does not say whether the two fields are prices or distances from the settlement
    price. Prices would enclose it, or there would be none; distances are equal, or both small beside it.
    """
    down, up = row["limit_down"], row["limit_up"]
    settlement = row["settlement_price_open"] or row["settlement_price"]
    if not (down or up):
        return None, None
    if down < up and (down <= settlement <= up or not settlement):
        return down, up
    return settlement - down, settlement + up
