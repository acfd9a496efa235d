"""Clients' money (PART) and variation margin (VM), and whether an order is within the money.

Once a client has a limit, an order that needs no more margin still passes, so it can always close its
position. So does one with `dont_check_money`, and the crowd's orders are never checked. The clearing checks
multi-day orders in the same way.
"""

from collections import defaultdict
from decimal import Decimal
from typing import Any

from plaza2.errors import InputError
from plaza2.scheme.enums import Side
from plaza2.sim.market.accounts import Accounts
from plaza2.sim.market.clearing_house import ClearingHouse
from plaza2.sim.market.listing import BROKER_ACCOUNT, CLIENT_MONEY, CLIENTS, ListedInstrument, client_code
from plaza2.sim.market.matching import Engine, EngineOrder
from plaza2.sim.market.row_writer import PART, VM, RowWriter

_Values = dict[str, Any]

TOO_LITTLE_MONEY = 332, "The client has too little money"


class MoneyDesk:
    """The keeper of clients' money and margin.

    Margin is a fixed sum for each contract that a client would hold if one side of its orders traded.
    """

    def __init__(self, writer: RowWriter, engine: Engine, accounts: Accounts, house: ClearingHouse) -> None:
        self._writer, self._engine, self._accounts, self._house = writer, engine, accounts, house
        # Only these clients' orders are checked, as with the exchange's `limits_set`.
        self._limits: dict[str, Decimal] = {}
        self._written_limits: dict[str, _Values] = {}
        self._written_vm: dict[tuple[str, ListedInstrument], _Values] = {}

    def set_limit(self, client: str, amount: Decimal | None) -> None:
        code = client_code(client)
        if amount is None:
            self._limits.pop(code, None)
        elif amount.is_finite() and 0 <= amount < 10**15 and amount == round(amount, 2):
            self._limits[code] = amount
        else:
            raise InputError(f"Money is 0 or more, with at most 15 digits and 2 decimals, unlike {amount}")

    def covers(self, order: EngineOrder, replaced: EngineOrder | None = None) -> bool:
        """An order that needs no more margin always passes, so that a client in debt can close."""
        client, item = order.account, order.instrument
        if client not in self._limits:
            return True
        added = order.rest - (replaced.rest if replaced else 0)
        buys, sells = (added, 0) if order.side is Side.BUY else (0, added)
        needed = self._margin(client, item, buys, sells) - self._margin(client, item)
        return needed <= 0 or needed <= self._figures(client)["money_free"]

    def write(self) -> None:
        """The rows of both streams that have changed."""
        self.write_limits()
        self._write_vm()

    def write_limits(self, everything: bool = False) -> None:
        figures = {client: self._figures(client) for client in CLIENTS}
        total = _total(list(figures.values()))
        rows = {client: row | {"limits_set": int(client in self._limits)} for client, row in figures.items()}
        firm = total | {"limits_set": 0, "actual_amount_of_base_currency": total["money_amount"]}
        for code, row in {BROKER_ACCOUNT: firm, **rows}.items():
            if everything or row != self._written_limits.get(code):
                self._written_limits[code] = row
                self._writer.write(
                    PART, "part", {**row, "client_code": code, "moment": self._writer.now}, code
                )

    def _margin(
        self, client: str, item: ListedInstrument, more_buys: int = 0, more_sells: int = 0
    ) -> Decimal:
        held, offered = self._accounts.held(client, item), self._engine.books[item].offered
        longest = held + offered[client, Side.BUY] + more_buys
        shortest = held - offered[client, Side.SELL] - more_sells
        return max(abs(longest), abs(shortest)) * item.margin

    def _figures(self, client: str) -> _Values:
        money, fee = self._limits.get(client, CLIENT_MONEY), self._accounts.fees[client]
        blocked = sum(self._margin(client, item) for item in self._engine.books)
        penalty = self._accounts.penalties[client]
        return {
            "money_old": CLIENT_MONEY,
            "money_amount": money,
            "money_blocked": blocked,
            "fee": fee,
            "penalty": penalty,
            "money_free": money - blocked - fee - penalty,
        }

    def _write_vm(self) -> None:
        by_key: defaultdict[tuple[str, ListedInstrument], list[_Values]] = defaultdict(list)
        for client, item in self._house.holdings:
            book = self._engine.books[item]
            fixed = book.last_price if book.fixed_price is None else book.fixed_price
            figures = {
                "vm": self._house.vm_at(client, item, book.last_price),
                "vm_at_settl": self._house.vm_at(client, item, fixed),
            }
            for code in (client, BROKER_ACCOUNT):
                by_key[code, item].append(figures)
        rows = {key: _total(parts) | {"sess_id": self._writer.sess_id} for key, parts in by_key.items()}
        old, self._written_vm = self._written_vm, rows
        gone = {key: {"replact": 1} for key in old if key not in rows}
        for (code, item), row in (gone | rows).items():
            if row != old.get((code, item)):
                values = {**row, "client_code": code, "isin_id": item.isin_id}
                self._writer.write(VM, "opt_vm" if item.future else "fut_vm", values, (code, item))


def _total(rows: list[_Values]) -> _Values:
    return {name: sum(row[name] for row in rows) for name in rows[0]}
