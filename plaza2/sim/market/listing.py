"""The invented instruments and accounts of the simulated market."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from decimal import Decimal
from functools import cached_property

from plaza2.errors import InputError
from plaza2.scheme.values import EXCHANGE_ZONE

FIRST_SESSION_ID = 7001
LOGIN = "simuser"
# The firm whose login this is. Its orders and positions are "own"; the other firm is the rest of the market.
BROKER = "PZ01"
BROKER_ACCOUNT = f"{BROKER}000"
CLEARING_FIRM_ACCOUNT = f"{BROKER[:2]}00000"
SETTLEMENT_ACCOUNT = "90417"
BROKER_NAME = "Брокер «Речной причал»"
CLIENTS = {
    f"{BROKER}A01": "ООО «Северный ветер»",
    f"{BROKER}A02": "Blue Heron Fund",
    f"{BROKER}007": "АО «Тихая гавань»",
}
CLIENT_MONEY = Decimal(25_000_000)
OUTSIDERS = ("XX99001", "XX99002", "XX99003", "XX99004")


def client_code(client: str) -> str:
    """The seven characters of a client that is named by three or by seven."""
    code = client if client in CLIENTS else f"{BROKER}{client}"
    if code not in CLIENTS:
        raise InputError(f"The simulator has no client {client!r}; it has {', '.join(CLIENTS)}")
    return code


@dataclass(frozen=True, eq=False)
class Contract:
    """A base contract. `step_price` is the roubles that one price step is worth."""

    id: int
    code: str
    name: str
    step: Decimal
    step_price: Decimal
    # Its matching engine, if the simulator has that many.
    engine: int = 1


@dataclass(frozen=True, eq=False)
class ListedInstrument:
    """An instrument of the simulated market.

    `price` is the first settlement price. Orders keep within `limit` of the current one.

    A calendar spread has `legs`, near then far. An option has a `future` and a `strike`.
    """

    isin_id: int
    isin: str
    short_isin: str
    name: str
    contract: Contract
    expiry: datetime
    price: Decimal
    limit: Decimal
    legs: tuple["ListedInstrument", ...] = ()
    future: "ListedInstrument | None" = None
    strike: Decimal = Decimal(0)
    put: bool = False

    def roubles(self, price: Decimal) -> Decimal:
        return round(price / self.contract.step * self.contract.step_price, 2)

    @cached_property
    def margin(self) -> Decimal:
        return self.roubles(2 * self.limit)

    @property
    def fee(self) -> Decimal:
        return round(self.margin / 5000, 2)


_INDEX = Contract(1, "VOLGA", "Индекс «Волга»", Decimal(10), Decimal("12.5"))
_AMBER = Contract(2, "AMBER", "Amber, 10 grams", Decimal("0.01"), Decimal("7.5"), engine=2)
_CEDAR = Contract(3, "CEDAR", "Акции «Кедровый бор»", Decimal(1), Decimal(1))
CONTRACTS = (_INDEX, _AMBER, _CEDAR)

# Far off, so that the codes never have to change.
_MARCH = datetime(2035, 3, 15, 18, 50, tzinfo=EXCHANGE_ZONE)
_JUNE = datetime(2035, 6, 21, 18, 50, tzinfo=EXCHANGE_ZONE)


def _future(
    isin_id: int, code: str, contract: Contract, expiry: datetime, price: str, limit: str
) -> ListedInstrument:
    isin = f"{contract.code}-{expiry.month}.{expiry:%y}"
    return ListedInstrument(
        isin_id, isin, code, f"Фьючерс {isin}", contract, expiry, Decimal(price), Decimal(limit)
    )


_NEAR = _future(4242, "VGH5", _INDEX, _MARCH, "101250", "7000")
_FAR = _future(4243, "VGM5", _INDEX, _JUNE, "101280", "7000")


def _option(isin_id: int, code: str, strike: int, price: int, *, put: bool) -> ListedInstrument:
    isin = f"{_NEAR.isin}M150335{'P' if put else 'C'}A{strike}"
    name = f"Опцион {'пут' if put else 'колл'} {strike} на {_NEAR.isin}"
    prices = Decimal(price), Decimal(1500)
    return ListedInstrument(
        isin_id, isin, code, name, _INDEX, _MARCH, *prices, (), _NEAR, Decimal(strike), put
    )


INSTRUMENTS = (
    _NEAR,
    _FAR,
    _future(4250, "AMH5", _AMBER, _MARCH, "74.35", "6"),
    _future(4260, "CDH5", _CEDAR, _MARCH, "28640", "2500"),
    # Priced so near zero that it also trades at negative prices.
    ListedInstrument(
        4300,
        "VOLGA-3.35-6.35",
        "VGH5VGM5",
        "Календарный спред VOLGA-3.35-6.35",
        _INDEX,
        _MARCH,
        _FAR.price - _NEAR.price,
        Decimal(1000),
        legs=(_NEAR, _FAR),
    ),
    _option(5001, "VG100000BC5", 100_000, 3400, put=False),
    _option(5002, "VG100000BO5", 100_000, 2150, put=True),
)


def short_lived(start: datetime) -> tuple[ListedInstrument, ...]:
    """A future that ends on the second weekday after `start`, and two options on it that end on the first.

    The call is in the money, and the put is not.
    """
    days = (start.date() + timedelta(days=ahead) for ahead in range(1, 5))
    first, second, *_ = (
        datetime.combine(day, time(18, 50), EXCHANGE_ZONE) for day in days if day.weekday() < 5
    )
    isin, strike = f"{_CEDAR.code}-{second.day}.{second.month}.{second:%y}", Decimal(27_000)
    future = ListedInstrument(
        4270, isin, "CDW", f"Фьючерс {isin}", _CEDAR, second, Decimal(28_600), Decimal(2500)
    )
    options = (
        ListedInstrument(
            isin_id=isin_id,
            isin=f"{_CEDAR.code}-{second.month}.{second:%y}M{first:%d%m%y}{letter}A{strike}",
            short_isin=f"CDW{strike}{letter}",
            name=f"Опцион {word} {strike} на {isin}",
            contract=_CEDAR,
            expiry=first,
            price=Decimal(price),
            limit=Decimal(200),
            future=future,
            strike=strike,
            put=letter == "P",
        )
        for isin_id, letter, word, price in ((5003, "C", "колл", 1900), (5004, "P", "пут", 300))
    )
    return future, *options
