"""The seven order commands, in a trader's words."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from enum import IntEnum, IntFlag
from typing import Any, Generic, TypeAlias, TypeVar

from plaza2.errors import InputError
from plaza2.scheme.catalogue import TRADING_COMMANDS
from plaza2.scheme.enums import OrderType, Side
from plaza2.trading.checks import Caps, CommandEncoder, find_command
from plaza2.trading.command import Command
from plaza2.trading.order_template import OrderTemplate

MOST_TEMPLATES = 500

T = TypeVar("T")
Price: TypeAlias = Decimal | int | str


class MoveRegime(IntEnum):
    """What a move does with the quantity.

    KEEP_QTY leaves it as it is. SET_QTY sets it whatever has just traded, and so can refill the order.
    IF_QTY_EQUALS cancels the orders instead if what is left of either differs from the quantity given.
    SET_QTY_LESS_FILLED sets it and takes off what has traded.
    """

    KEEP_QTY = 0
    SET_QTY = 1
    # Cancels the orders instead if what is left of either differs from the quantity given.
    IF_QTY_EQUALS = 2
    SET_QTY_LESS_FILLED = 3


class InstrumentKind(IntFlag):
    """The kinds of instrument that a mass cancel covers. Combine them with `|`."""

    FUTURES = 1
    OPTIONS = 2
    SPREADS = 4
    ALL = 7


@dataclass(frozen=True, slots=True)
class Move:
    """The second order of a paired move: its `order_id`, and its new `price`, `qty` and `ext_id`."""

    order_id: int
    price: Price
    qty: int | None = None
    ext_id: int | None = None


class Orders(ABC, Generic[T]):
    """The seven order commands, as methods.

    Keyword arguments beyond those named are further fields of the command, by the exchange's names.
    """

    @abstractmethod
    def send(self, command: str, /, **fields: Any) -> T:
        """Send any `command` by its name, with `fields` by the exchange's names.

        A field that is None or left out takes its default.
        """

    def add_order(
        self,
        *,
        isin_id: int,
        client: str,
        side: Side,
        qty: int,
        price: Price,
        type: OrderType = OrderType.DAY,
        ext_id: int | None = None,
        comment: str | None = None,
        expires: date | None = None,
        **more: Any,
    ) -> T:
        """Place an order. Returns a `Pending`, whose reply has the new `order_id`.

        Args:
            isin_id: The instrument.
            client: The client's code: 3 characters, or 7 with the broker's.
            side: Whether to buy or to sell.
            qty: The number of contracts.
            price: A Decimal, a whole number or text.
            type: What becomes of the part that does not trade at once.
            ext_id: Your number for the order, by which it is found if the reply is lost. By default one is
                made.
            comment: Text that comes back with the order's rows.
            expires: The date until which the order lives, over several sessions.
            **more: Further fields of the command, by the exchange's names.
        """
        return self.send(
            "AddOrder",
            isin_id=isin_id,
            client_code=client,
            dir=side,
            type=type,
            price=price,
            amount=qty,
            ext_id=ext_id,
            comment=comment,
            date_exp=expires,
            **more,
        )

    def cancel_order(self, order_id: int, *, isin_id: int, client: str, **more: Any) -> T:
        """Cancel the order `order_id` of `client` in the instrument `isin_id`.

        Returns a `Pending`, whose reply has `amount`, the quantity that was cancelled. `more` are further
        fields of DelOrder.
        """
        return self.send("DelOrder", order_id=order_id, isin_id=isin_id, client_code=client, **more)

    def move_order(
        self,
        order_id: int,
        *,
        isin_id: int,
        client: str,
        price: Price,
        qty: int | None = None,
        ext_id: int | None = None,
        second: Move | None = None,
        regime: MoveRegime | None = None,
        **more: Any,
    ) -> T:
        """Replace the order `order_id` of `client` in `isin_id` with one at `price`, and `second` with it.

        Returns a `Pending`, whose reply has the new `order_id1` and `order_id2`, or 0 for one that was not
        placed, in which case its `warning` says so. `ext_id` is your number for the new order, and `more` are
        further fields.

        With no `qty` the quantities stay as they are. With one, the default `regime` is SET_QTY, which puts
        back what has just traded. Raises InputError if the quantities given do not suit the regime.
        """
        given = [qty is not None, *([second.qty is not None] if second else [])]
        if regime is None:
            regime = MoveRegime.SET_QTY if any(given) else MoveRegime.KEEP_QTY
        if given != [regime != MoveRegime.KEEP_QTY] * len(given):
            raise InputError("Give a quantity for each order that is moved, or with KEEP_QTY for none")
        second = second or Move(0, 0)
        return self.send(
            "MoveOrder",
            isin_id=isin_id,
            client_code=client,
            regime=regime,
            order_id1=order_id,
            price1=price,
            amount1=qty or 0,
            ext_id1=ext_id,
            order_id2=second.order_id,
            price2=second.price,
            amount2=second.qty or 0,
            ext_id2=second.ext_id or 0,
            **more,
        )

    def cancel_all(
        self,
        *,
        client: str | None = None,
        isin_id: int | None = None,
        side: Side | None = None,
        base_contract: str | None = None,
        ext_id: int | None = None,
        kinds: InstrumentKind = InstrumentKind.ALL,
        negotiated: bool | None = None,
        **more: Any,
    ) -> T:
        """Cancel the orders that match. Returns a `Pending`, whose reply has `num_orders`.

        The filters are `client`, `isin_id`, `side`, `base_contract`, `ext_id` and the `kinds` of instrument.
        One that is left out matches everything, and an empty or zero one raises InputError. With `ext_id` the
        exchange ignores `isin_id`, `side` and `base_contract`. `negotiated` narrows it to negotiated orders
        if True, and to ordinary ones if False. `more` are further fields of DelUserOrders.

        The exchange fines a mass cancel that finds nothing. A matching order that still waits in this trader
        ends as NotSent.

        With `base_contract` or `kinds`, only the exchange can tell whether a waiting order matches, so the
        cancel is sent after that order.
        """
        # To the exchange an empty filter means every order, so one must never come from a slip.
        if any(value in ("", 0) for value in (client, isin_id, side, base_contract, ext_id)):
            raise InputError("An empty or zero filter would cancel everything. Leave it out to mean that.")
        fields = {
            "code": client or "",
            "isin_id": isin_id or 0,
            "base_contract_code": base_contract or "",
            "buy_sell": side or 3,
            "ext_id": ext_id,
            "instrument_mask": kinds,
            "non_system": 2 if negotiated is None else int(negotiated),
        }
        return self.send("DelUserOrders", **(fields | more))

    def add_iceberg(
        self,
        *,
        isin_id: int,
        client: str,
        side: Side,
        qty: int,
        visible: int,
        price: Price,
        variance: int | None = None,
        type: OrderType = OrderType.DAY,
        ext_id: int | None = None,
        comment: str | None = None,
        expires: date | None = None,
        **more: Any,
    ) -> T:
        """Place an order for `qty` that shows about `visible` at a time.

        Returns a `Pending`, whose reply has `iceberg_order_id`. `variance` is how much the visible part may
        vary. `isin_id`, `client`, `side`, `price`, `type`, `ext_id`, `comment`, `expires` and `more` are as
        in `add_order`.
        """
        return self.send(
            "IcebergAddOrder",
            isin_id=isin_id,
            client_code=client,
            dir=side,
            type=type,
            price=price,
            iceberg_amount=qty,
            disclose_const_amount=visible,
            variance_amount=variance,
            ext_id=ext_id,
            comment=comment,
            date_exp=expires,
            **more,
        )

    def cancel_iceberg(self, order_id: int, *, isin_id: int, **more: Any) -> T:
        """Cancel the iceberg `order_id` in `isin_id`, and return a `Pending`. `more` are further fields."""
        return self.send("IcebergDelOrder", order_id=order_id, isin_id=isin_id, **more)

    def move_iceberg(
        self, order_id: int, *, isin_id: int, price: Price, ext_id: int | None = None, **more: Any
    ) -> T:
        """Give the iceberg `order_id` in `isin_id` another `price`, which is all that can change.

        Returns a `Pending`, whose reply has the new `order_id`. `ext_id` is your number for the new order,
        and `more` are further fields.
        """
        return self.send(
            "IcebergMoveOrder", order_id=order_id, isin_id=isin_id, price=price, ext_id=ext_id, **more
        )


class Drafts(Orders[Command]):
    """Commands that are built and checked, but not sent. `defaults` fill the fields that a command has.

    It goes by the catalogue. Send a draft with `trader.send(draft.name, **draft.fields)`.
    """

    def __init__(self, caps: Caps | None = None, **defaults: Any) -> None:
        self.caps = caps or Caps()
        self._defaults = {name: value for name, value in defaults.items() if value is not None}
        self._has_caps = self.caps != Caps()
        self._encoders: dict[str, CommandEncoder] = {}
        self._templates: dict[tuple[object, ...], OrderTemplate] = {}

    def send(self, command: str, /, **fields: Any) -> Command:
        if command not in self._encoders:
            self._encoders[command] = CommandEncoder(find_command(command))
        return self.prepare(self._encoders[command], fields)[0]

    def prepare(self, encoder: CommandEncoder, fields: Mapping[str, Any]) -> tuple[Command, bytes]:
        if encoder.message.name != "AddOrder":
            return self._prepare_whole(encoder, fields)
        rest = {**fields}
        terms = rest.pop("price", None), rest.pop("amount", None), rest.pop("ext_id", None)
        key = encoder, *rest, *rest.values(), *map(type, rest.values())
        try:
            prepared = self._templates[key].fill(*terms)
        except (KeyError, TypeError, InputError):
            pass
        else:
            if self._has_caps:
                self.caps.check(prepared[0])
            return prepared
        prepared = self._prepare_whole(encoder, fields)
        if OrderTemplate.suits(rest):
            if len(self._templates) >= MOST_TEMPLATES:
                self._templates.clear()
            self._templates[key] = OrderTemplate(encoder, *prepared)
        return prepared

    def _prepare_whole(self, encoder: CommandEncoder, fields: Mapping[str, Any]) -> tuple[Command, bytes]:
        message = encoder.message
        client = fields.get("client_code") or fields.get("code")
        if type(client) is str and len(client) == 7 and message.name in TRADING_COMMANDS:
            fields = _with_broker_apart(fields, client)
        for name, value in self._defaults.items():
            if fields.get(name) is None and name in message.by_name:
                fields = {name: value, **{key: item for key, item in fields.items() if key != name}}
        draft = Command.of(message.name, fields)
        data = encoder.encode(draft)
        self.caps.check(draft)
        return draft, data


def _with_broker_apart(fields: Mapping[str, Any], client: str) -> dict[str, Any]:
    """The streams name a client by seven characters. Commands take the broker's four separately."""
    broker = client[:4]
    if fields.get("broker_code") not in (None, "", broker):
        raise InputError(f"Client {client!r} does not belong to broker {fields['broker_code']!r}")
    name = "client_code" if fields.get("client_code") else "code"
    return {**fields, name: client[4:], "broker_code": broker}
