"""What the blotter of `plaza2 recover --watch` has to show, and which of it is stale."""

import time
from dataclasses import dataclass, fields

from plaza2.cgate.session import Session
from plaza2.cli.output import attributes_of
from plaza2.cli.recovered import Record, is_of, positions_differ, records
from plaza2.market.account import Account
from plaza2.market.fills import Fill
from plaza2.market.funds import ClientFunds, Funds
from plaza2.market.messages import LiveMessages
from plaza2.market.positions import Difference, Positions
from plaza2.market.recovery import CATCH_UP_SECONDS, EngineAccounts, raise_if_hopeless
from plaza2.scheme.messages import ExchangeMessage

_ACCOUNT_PARTS = ("orders", "fills", "positions")
_FUNDS_COLUMNS = tuple(field.name for field in fields(ClientFunds))


@dataclass(frozen=True)
class Frame:
    """All that the blotter shows at one moment.

    A part that is `stale` has the rows with which it was last valid, or None if it never was.
    """

    parts: dict[str, list[Record] | None]
    stale: list[str]
    problems: list[str]
    covered: list[int]
    left_out: list[int] | None
    # The positions that FORTS_POS_REPL has gone on disagreeing about.
    differences: list[Record]
    # Oldest first. Unless they are current, they are the last that were known.
    messages: list[ExchangeMessage]
    messages_are_current: bool


class _LatestFills:
    """One client's last fills. Those of the others are passed over once, and not at every redraw."""

    def __init__(self, positions: Positions, client: str | None) -> None:
        self._positions, self._client = positions, client
        self._kept: list[Fill] = []
        self._last_seen: Fill | None = None
        self._count = self._traded = 0

    def read(self, count: int, traded: int) -> list[Fill]:
        """`traded` counts the client's contracts of today, so it falls when a deal is taken back."""
        if self._client is None:
            return self._positions.latest_fills(count)
        if count != self._count or traded < self._traded:
            self._last_seen = None
        self._count, self._traded = count, traded
        depth, latest = count, self._positions.latest_fills(count)
        while len(latest) == depth and self._last_seen not in latest:
            depth *= 4
            latest = self._positions.latest_fills(depth)
        if self._last_seen is not None and self._last_seen in latest:
            fills = self._kept + latest[latest.index(self._last_seen) + 1 :]
        else:
            fills = latest
        self._last_seen = latest[-1] if latest else None
        self._kept = [fill for fill in fills if is_of(self._client, fill.client_code)][-count:]
        return self._kept


class _LastingDifferences:
    """A filter that passes only the differences in positions that have lasted.

    FORTS_POS_REPL and the deals come apart, so on a busy day they often differ for a moment.
    """

    def __init__(self) -> None:
        self._seen: dict[tuple[str, int], tuple[Difference, float]] = {}

    def among(self, found: list[Difference]) -> list[Difference]:
        now, before, self._seen = time.monotonic(), self._seen, {}
        for item in found:
            old, since = before.get(key := (item.client_code, item.isin_id), (item, now))
            awaits_another_deal = old.ahead and item.ahead and old.last_deal_id != item.last_deal_id
            self._seen[key] = item, now if awaits_another_deal else since
        return [item for item, since in self._seen.values() if now - since >= CATCH_UP_SECONDS]


class Blotter:
    def __init__(self, session: Session, client: str | None, partition: int | None) -> None:
        self._session, self._client = session, client
        self._accounts = EngineAccounts(session, partition=partition)
        self._funds = Funds(session, instruments=self._accounts.instruments)
        self._messages = LiveMessages(session)
        self._differences: dict[Account, _LastingDifferences] = {}
        self._symbols: dict[int, str] = {}
        self._fills: dict[Account, _LatestFills] = {}
        self._of_engine: dict[Account, dict[str, list[Record]]] = {}
        self._of_funds: list[Record] | None = None

    def read(self, most_fills: int) -> Frame:
        """Raises the reason why there will never be orders to show, if there is one."""
        with self._session.lock:
            raise_if_hopeless(self._accounts)
            accounts = self._accounts.by_engine
            for engine, account in accounts.items():
                if account.valid:
                    self._of_engine[account] = self._read_account(account, engine, most_fills)
                else:
                    self._differences.pop(account, None)
            if self._funds.valid:
                chosen = (item for item in self._funds if is_of(self._client, item.client_code))
                self._of_funds = [attributes_of(item, _FUNDS_COLUMNS) for item in chosen]
            stale = [] if self._accounts.valid else list(_ACCOUNT_PARTS)
            stale += [] if self._funds.valid else ["funds"]
            problems, left_out = self._problems(), self._accounts.left_out
            messages, messages_are_current = self._messages.read(), self._messages.valid
        known = [self._of_engine[account] for account in accounts.values() if account in self._of_engine]
        merged = {name: [row for parts in known for row in parts[name]] for name in _ACCOUNT_PARTS}
        merged["orders"].sort(key=lambda row: row["order_id"])
        merged["fills"] = sorted(merged["fills"], key=lambda row: row["deal_id"])[-most_fills:]
        merged["positions"].sort(key=lambda row: (row["client_code"], row["isin_id"]))
        if differences := [row for parts in known for row in parts["differences"]]:
            problems.append(f"{positions_differ(len(differences))}. Plain `plaza2 recover` lists them.")
        if not stale and self._client and not self._of_funds and not any(merged.values()):
            problems.append(f"Nothing has the client code {self._client!r}. Check its letters and case.")
        return Frame(
            parts={**(merged if known else dict.fromkeys(merged)), "funds": self._of_funds},
            stale=stale,
            problems=problems,
            covered=[engine for engine in accounts if engine is not None],
            left_out=left_out,
            differences=differences,
            messages=messages,
            messages_are_current=messages_are_current,
        )

    def _read_account(self, account: Account, engine: int | None, most_fills: int) -> dict[str, list[Record]]:
        fills = self._fills.setdefault(account, _LatestFills(account.positions, self._client))
        orders = [item for item in account.active_orders if is_of(self._client, item.client_code)]
        positions = [item for item in account.positions if is_of(self._client, item.client_code)]
        latest = fills.read(most_fills, sum(item.bought + item.sold for item in positions))
        found = [item for item in account.positions.differences() if is_of(self._client, item.client_code)]
        lasting = self._differences.setdefault(account, _LastingDifferences()).among(found)
        if any(item.isin_id not in self._symbols for part in (orders, latest, positions) for item in part):
            self._symbols |= {item.isin_id: item.code for item in self._accounts.instruments}
        return {
            "orders": records("orders", orders, self._symbols, engine),
            "fills": records("fills", latest, self._symbols, engine),
            "positions": records("positions", positions, self._symbols, engine),
            "differences": records("differences", lasting, self._symbols, engine),
        }

    def _problems(self) -> list[str]:
        if not self._session.connected:
            return list(self._session.problems)
        found: list[str | None] = [account.problem for account in self._accounts]
        if self._accounts.problem and self._accounts.left_out is None and not any(found):
            found.append("There may be other matching engines. Give --partition to watch just one.")
        found += [self._funds.problem, self._accounts.instruments.problem, self._messages.problem]
        return list(dict.fromkeys(filter(None, found)))
