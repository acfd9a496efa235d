"""Positions (POS) and fees, which follow from deals."""

from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

from plaza2.sim.market.listing import BROKER_ACCOUNT, CLIENTS, ListedInstrument
from plaza2.sim.market.matching import Deal
from plaza2.sim.market.row_writer import POS, RowWriter

_BROKER_TYPE, _CLIENT_TYPE = 1, 2


@dataclass
class ClientPosition:
    opening: int = 0
    bought: int = 0
    sold: int = 0
    average_price: Decimal = Decimal(0)
    net_roubles: Decimal = Decimal(0)
    last_deal_id: int = 0

    @property
    def quantity(self) -> int:
        return self.opening + self.bought - self.sold

    def take(self, deal: Deal, change: int) -> None:
        before = self.quantity
        self.bought += max(change, 0)
        self.sold += max(-change, 0)
        self.net_roubles -= change * deal.instrument.roubles(deal.price)
        self.last_deal_id = deal.id
        if before * self.quantity <= 0:
            self.average_price = deal.price if self.quantity else Decimal(0)
        elif before * change > 0:
            self.average_price = round((self.average_price * before + deal.price * change) / self.quantity, 5)


class Accounts:
    def __init__(self, writer: RowWriter) -> None:
        self._writer = writer
        self._positions: defaultdict[str, dict[ListedInstrument, ClientPosition]] = defaultdict(dict)
        self.fees: defaultdict[str, Decimal] = defaultdict(Decimal)
        self.penalties: defaultdict[str, Decimal] = defaultdict(Decimal)

    def held(self, account: str, instrument: ListedInstrument) -> int:
        position = self._positions[account].get(instrument)
        return position.quantity if position else 0

    def open_interest(self, instrument: ListedInstrument) -> int:
        """Long and short positions both count."""
        return sum(
            abs(self.held(account, instrument)) for account in self._positions.keys() - {BROKER_ACCOUNT}
        )

    def settle(self, deal: Deal) -> None:
        for order, change in ((deal.buyer, deal.amount), (deal.seller, -deal.amount)):
            own = order.account in CLIENTS
            for account in (order.account, BROKER_ACCOUNT) if own else (order.account,):
                self._positions[account].setdefault(deal.instrument, ClientPosition()).take(deal, change)
                if own:
                    self.fees[account] += 0 if deal.defaulter else deal.fee
                    self.penalties[account] += deal.penalty
                    self._write_position(account, deal.instrument)

    def of_clients(self) -> dict[tuple[str, int], int]:
        """The open positions of the broker's clients, by client's code and isin_id."""
        held = ((client, *item) for client in CLIENTS for item in self._positions[client].items())
        return {
            (client, item.isin_id): position.quantity for client, item, position in held if position.quantity
        }

    def remove(self, instrument: ListedInstrument) -> None:
        """A contract that has expired leaves the table of positions."""
        for account, positions in self._positions.items():
            if positions.pop(instrument, None) and account in (BROKER_ACCOUNT, *CLIENTS):
                gone = {"replact": 1, "isin_id": instrument.isin_id}
                self._writer.write(POS, "position", gone, key=(account, instrument))

    def start_day(self, log_position: dict[str, int] | None) -> None:
        """Carry the positions over, and count trades and fees from zero. `info` needs a `log_position`."""
        if log_position is not None:
            self._writer.write(POS, "info", {**log_position, "server_time": self._writer.now}, key=1)
        self.fees.clear()
        self.penalties.clear()
        for positions in self._positions.values():
            for instrument, old in positions.items():
                positions[instrument] = ClientPosition(
                    old.quantity, average_price=old.average_price, last_deal_id=old.last_deal_id
                )
        for account in (BROKER_ACCOUNT, *CLIENTS):
            for instrument in self._positions[account]:
                self._write_position(account, instrument)

    def _write_position(self, account: str, instrument: ListedInstrument) -> None:
        position = self._positions[account][instrument]
        values = {
            **dict.fromkeys(("xopen_qty", "xday_open_qty", "last_quantity"), position.opening),
            "client_code": account,
            "account_type": _BROKER_TYPE if account == BROKER_ACCOUNT else _CLIENT_TYPE,
            "isin_id": instrument.isin_id,
            "xpos": position.quantity,
            "xbuys_qty": position.bought,
            "xsells_qty": position.sold,
            "waprice": position.average_price,
            "net_volume_rur": position.net_roubles,
            "last_deal_id": position.last_deal_id,
        }
        self._writer.write(POS, "position", values, key=(account, instrument))
