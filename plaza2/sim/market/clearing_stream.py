"""FORTS_CLR_REPL: a clearing's results as rows, and the ways in which they replace the last one's."""

from collections.abc import Callable, Container, Hashable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from plaza2.errors import InputError
from plaza2.sim.market.clearing_house import Clearing, Money
from plaza2.sim.market.listing import BROKER_ACCOUNT, CLEARING_FIRM_ACCOUNT, CLIENTS, SETTLEMENT_ACCOUNT
from plaza2.sim.market.row_writer import CLR
from plaza2.sim.streams.streams import Streams

_REPLACEMENTS = ("updates", "clean_up", "new_life")
_EVENT_SESSIONS = ("ending", "coming")
_FIRM_TYPES = {CLEARING_FIRM_ACCOUNT: 0, BROKER_ACCOUNT: 1}
_CLIENT_TYPE = 2

_Values = dict[str, Any]
# A table, what tells the row from the others in it, and its values.
_Row = tuple[str, Hashable, _Values]


@dataclass(frozen=True)
class Style:
    """The readings of what the exchange's manuals leave open."""

    replace: str = "updates"
    event_session: str = "ending"
    negative_fees: bool = False

    def __post_init__(self) -> None:
        for name, allowed in (("replace", _REPLACEMENTS), ("event_session", _EVENT_SESSIONS)):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"A clearing's {name} is one of {', '.join(allowed)}, not {value!r}")

    @property
    def fee_sign(self) -> int:
        return -1 if self.negative_fees else 1


class ClearingStream:
    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self.style = Style()
        # The replID of each row of the last clearing, by table, and the life in which they were written.
        self._ids: dict[str, dict[Hashable, int]] = {}
        self._life = 0

    def publish(self, clearing: Clearing) -> None:
        """A transaction for each table, in the scheme's order. So money comes before any sess_id does."""
        sign = self.style.fee_sign
        money = _money(clearing, clearing.money, clearing.moment, sign)
        if self.style.replace == "new_life":
            self._streams.new_life(CLR, keep_rows=False, number=None, flags=0, online=True)
        names = self._streams[CLR].tables.keys() - {"sys_events"}
        self._replace(names, [*money, *_positions(clearing, sign), *_prices(clearing)])

    def publish_settlement(self, clearing: Clearing) -> None:
        """Only the money, if it has been paid. No event in this stream tells of it."""
        if clearing.settled:
            money = _money(clearing, clearing.settled_money, clearing.settled, self.style.fee_sign)
            self._replace({"money_clearing", "money_clearing_sa"}, list(money))

    def _replace(self, names: Container[str], rows: list[_Row]) -> None:
        stream = self._streams[CLR]
        tables = {name: table for name, table in stream.tables.items() if name in names}
        if stream.life != self._life:
            # A new life may have kept the rows, and they must still be replaced.
            kept = {name for name, table in stream.tables.items() if table.rows}
            self._ids = {name: ids for name, ids in self._ids.items() if name in kept}
            self._life = stream.life
        if self.style.replace == "clean_up":
            for name, table in tables.items():
                stream.clear(name, stream.reached(table) + 1)
                self._ids.pop(name, None)
        for name, table in tables.items():
            old, new = self._ids.get(name, {}), {key: values for to, key, values in rows if to == name}
            ids = self._ids[name] = {key: old.pop(key, 0) or table.new_id() for key in new}
            changes = [{**values, "replid": ids[key]} for key, values in new.items()]
            changes += [{"replid": gone, "replact": 1} for gone in old.values()]
            if changes:
                stream.commit([(name, values) for values in changes], lenient=True)


def _with_totals(table: str, key: Hashable, same: _Values, amounts: Mapping[str, _Values]) -> Iterator[_Row]:
    """The clients' rows, and their sum under each of the firm's own codes."""
    total = {name: sum(row[name] for row in amounts.values()) for name in next(iter(amounts.values()))}
    for code, row in {**amounts, **dict.fromkeys(_FIRM_TYPES, total)}.items():
        account = {"client_code": code, "account_type": _FIRM_TYPES.get(code, _CLIENT_TYPE)}
        yield table, (code, key), same | account | row
    yield f"{table}_sa", key, same | {"settlement_account": SETTLEMENT_ACCOUNT} | total


def _money(
    clearing: Clearing, money_of: Callable[[str], Money], moment: datetime, sign: int
) -> Iterator[_Row]:
    amounts = {}
    for client in CLIENTS:
        money = money_of(client)
        amounts[client] = {
            "amount_beg": money.opening,
            "amount_end": money.closing,
            "in_out_netto" if clearing.due else "pay": money.deposit,
            "go": money.margin,
            "free": money.closing - money.margin,
        }
        for suffix, part in (("", money.paid), ("_mtm", money.found)):
            amounts[client][f"vm{suffix}"] = part.vm
            amounts[client][f"fee_fut{suffix}"] = sign * part.fee_fut
            amounts[client][f"fee_opt{suffix}"] = sign * part.fee_opt
            # The manual adds it to the balance, so it is negative whatever the sign of the fees in it.
            amounts[client][f"charges{suffix}"] = -part.charges
    times = {"date_money_clearing": moment, "settl_datetime": clearing.due}
    return _with_totals("money_clearing", None, times, amounts)


def _positions(clearing: Clearing, sign: int) -> Iterator[_Row]:
    for item in clearing.prices:
        amounts = {
            client: {
                "xpos_beg": held.opening,
                "xpos_end": held.closing,
                "vm": clearing.vm(client, item),
                "fee": sign * (held.exchange_fee + held.clearing_fee),
                "fee_ex": sign * held.exchange_fee,
                "fee_cc": sign * held.clearing_fee,
                "pos_exec": held.executed,
                "xpos_exec": held.executed,
                "charge_exec": sign * held.execution_fee,
            }
            for client in CLIENTS
            if (held := clearing.holdings.get((client, item)))
        }
        if amounts:
            same = {"sess_id": clearing.sess_id, "isin_id": item.isin_id, "isin": item.isin}
            yield from _with_totals("opt_pos" if item.future else "fut_pos", item, same, amounts)


def _prices(clearing: Clearing) -> Iterator[_Row]:
    for item, price in clearing.prices.items():
        values = {
            "sess_id": clearing.sess_id,
            "date_clr": clearing.moment,
            "isin_id": item.isin_id,
            "isin": item.isin,
            "theor_price" if item.future else "settl_price": price,
            **dict.fromkeys(("step_price", "step_price_curr"), item.contract.step_price),
        }
        yield "opt_sess_settl" if item.future else "fut_sess_settl", item, values
