"""A command's fields to all the bytes of its message. What does not fit is refused, never cut."""

import re
from collections.abc import Callable, Collection, Container
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from difflib import get_close_matches
from functools import cache
from typing import Any

from plaza2.errors import InputError
from plaza2.scheme import catalogue
from plaza2.scheme.model import Field, MessageLayout, Scheme
from plaza2.scheme.records import pack
from plaza2.scheme.types import Kind
from plaza2.scheme.values import decode, encode
from plaza2.trading.command import Command

PRICE_FIELDS = ("price", "price1", "price2")
# Text fields that hold a number. They take a Decimal.
NUMBER_FIELDS = frozenset(
    (
        *PRICE_FIELDS,
        "limit_money",
        "amount_money",
        "coeff_im",
        "coeff_go",
        "go_ratio",
        "value",
        "exp_weight",
        "exp_weight_client_default",
        "short_option_minimum_charge_ratio",
        "lower_fee",
        "upper_fee",
        "multiplier",
        "additive",
    )
)
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_PRICE = re.compile(r"-?[0-9]{1,10}(\.[0-9]{1,5})?")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_POSITIVE, _NATURAL = range(1, 1 << 63), range(1 << 63)
_ORDER_VALUES: dict[str, Collection[int]] = {
    "dir": (1, 2),
    "type": (1, 2, 3, 4),
    "regime": (0, 1, 2, 3),
    "buy_sell": (1, 2, 3),
    "non_system": (0, 1, 2),
    "instrument_mask": range(1, 8),
    **dict.fromkeys(("is_check_limit", "dont_check_money", "ncc_request"), (0, 1)),
    **dict.fromkeys(("isin_id", "order_id", "order_id1", "amount"), _POSITIVE),
    **dict.fromkeys(("iceberg_amount", "disclose_const_amount"), _POSITIVE),
    **dict.fromkeys(("order_id2", "amount1", "amount2", "variance_amount"), _NATURAL),
}
_EXCEPTIONS: dict[tuple[str, str], Collection[int]] = {
    ("IcebergAddOrder", "type"): (1, 4),
    ("DelUserOrders", "isin_id"): _NATURAL,
    ("ChangeClientMoney", "mode"): (11, 12, 13),
}
_QUANTITY_FIELDS = ("amount", "iceberg_amount", "amount1", "amount2")


@cache
def _catalogue() -> dict[str, MessageLayout]:
    messages = {**catalogue.command_scheme().by_name, **catalogue.password_scheme().by_name}
    return {name.lower(): messages[name.lower()] for name in catalogue.COMMANDS}


def find_command(name: str, scheme: Scheme | None = None) -> MessageLayout:
    """The message that `name` means, in any letter case: in a publisher's scheme, or in the catalogue."""
    known = scheme.by_name if scheme else _catalogue()
    if name.lower() not in known or name.upper().startswith("FORTS_MSG"):
        near = [known[key].name for key in get_close_matches(name.lower()[:100], known, 1)]
        advice = f"Did you mean {near[0]}?" if near else "`plaza2 scheme list` names them."
        raise InputError(f"There is no command {name[:100]!r}. {advice}")
    return known[name.lower()]


class CommandEncoder:
    """The checks and the encoding of the commands of one message."""

    def __init__(self, message: MessageLayout) -> None:
        self.message = message
        known = _catalogue().get(message.name.lower())
        defaults = {}
        self._required: set[str] = set()
        # By a field's name: where it begins and ends, and what checks and writes it.
        self.writers: dict[str, tuple[int, int, Callable[[Any], bytes]]] = {}
        for name, field in message.by_name.items():
            self.writers[name] = field.offset, field.end, _writer(message.name, name, field)
            # A run-time scheme cannot tell an empty default from none, so the catalogue decides. A field
            # that is newer than the catalogue is left at zero.
            if field.default is None and known and name in known.by_name.keys() - known.blank_defaults:
                listed = known.by_name[name]
                if listed.default is None:
                    self._required.add(name)
                else:
                    defaults[name] = decode(listed.type, listed.default)
        self._blank = pack(message, defaults)

    def encode(self, command: Command) -> bytes:
        data, fields, writers = bytearray(self._blank), command.fields, self.writers
        for name, value in fields.items():
            if name not in writers:
                near = get_close_matches(name[:100], writers, 1, 0)
                raise InputError(f"{command.name} has no field {name[:100]!r}. Did you mean {near[0]}?")
            start, end, write = writers[name]
            try:
                data[start:end] = write(value)
            except InputError as error:
                raise InputError(f"{command.name}.{name}: {error}") from None
        if not self._required <= fields.keys():
            missing = [name for name in writers if name in self._required and name not in fields]
            raise InputError(f"{command.name} needs {', '.join(missing)}")
        if fields.get("disclose_const_amount", 0) > fields.get("iceberg_amount", 0):
            raise InputError(f"{command.name}: the visible part is larger than the whole order")
        if fields.get("regime") == 1 and not (
            fields["amount1"] and (fields["amount2"] or not fields["order_id2"])
        ):
            raise InputError(f"{command.name}: to change quantities, give one for each order")
        return bytes(data)


def _writer(command: str, name: str, field: Field) -> Callable[[Any], bytes]:
    kind = field.type
    is_order = command in catalogue.TRADING_COMMANDS
    if kind.kind is Kind.INTEGER:
        allowed = _EXCEPTIONS.get((command, name), _ORDER_VALUES.get(name) if is_order else None)
        return _integer_writer(field, allowed)
    if kind.kind is not Kind.TEXT:
        return lambda value: encode(kind, value)
    prepare: Callable[[Any], Any] | None = None
    if name in NUMBER_FIELDS:
        prepare = _price if name in PRICE_FIELDS else _number
    elif is_order:
        prepare = {"date_exp": _day, "compliance_id": _compliance, "client_code": _client}.get(name)
    size, length = kind.size, kind.length

    def write(value: Any) -> bytes:
        text = prepare(value) if prepare else value
        if type(text) is str and text.isascii() and text.isprintable() and len(text) <= length:
            return text.encode().ljust(size, b"\0")
        if isinstance(text, str) and _CONTROL.search(text):
            raise InputError("the text holds a control character")
        return encode(kind, text)

    return write


def _integer_writer(field: Field, allowed: Collection[int] | None) -> Callable[[Any], bytes]:
    kind = field.type
    low, high = kind.bounds
    fitting: Collection[int] = range(low, high + 1) if allowed is None else allowed
    if isinstance(fitting, range):
        fitting = range(max(fitting.start, low), min(fitting.stop, high + 1))
        expected = f"from {fitting.start} to {fitting.stop - 1}"
    else:
        expected = f"one of {', '.join(map(str, fitting))}"
    size, signed = kind.size, kind.signed
    # To Python, True is the number 1.
    takes_bool = not re.search("amount|_id$|_id[12]$|^dir$|^type$|^buy_sell$", field.name.lower())

    def write(value: Any) -> bytes:
        if not isinstance(value, int) or (type(value) is bool and not takes_bool):
            raise InputError(f"it takes a whole number, not {type(value).__name__}")
        # A range would search itself from end to end for a subclass of int, such as an enum.
        if int(value) not in fitting:
            raise InputError(f"it must be {expected}")
        return value.to_bytes(size, "little", signed=signed)

    return write


def _number(value: Any) -> str:
    if isinstance(value, Decimal):
        if not value.is_finite() or abs(value.adjusted()) > 40:
            raise InputError(f"{value} is not a usable number")
        text = f"{value:f}" if value else "0"
    elif type(value) is int and abs(value) < 10**40:
        return str(value)
    elif isinstance(value, str):
        if value and not _NUMBER.fullmatch(value):
            raise InputError(f"{value[:40]!r} is not a number such as -12.5")
        text = value
    else:
        raise InputError(
            f"it takes a Decimal, an int or text, not {type(value).__name__}, which may be inexact"
        )
    return text.rstrip("0").rstrip(".") if "." in text else text


def _price(value: Any) -> str:
    text = _number(value)
    if not _PRICE.fullmatch(text):
        raise InputError(
            f"a price has 1 to 10 digits before the point and at most 5 after it, unlike {text!r}"
        )
    return text


def _day(value: Any) -> str:
    if isinstance(value, date):
        return f"{value.year:04}{value:%m%d}"
    try:
        if value == "" or (len(value) == 8 and datetime.strptime(value, "%Y%m%d")):
            return str(value)
    except (TypeError, ValueError):
        pass
    raise InputError("it takes a date, or text of the form YYYYMMDD")


def _compliance(value: Any) -> Any:
    # The exchange passes it to the regulator unchecked, and it cannot be corrected afterwards.
    if value not in ("", " ", "M", "S", "R", "A", "D"):
        raise InputError("it must be M, S, R, A, D or a space")
    return value


def _client(value: Any) -> Any:
    if value == "":
        raise InputError("it is empty")
    return value


@dataclass(frozen=True)
class Caps:
    """The user's own limits on order commands. None means no limit."""

    max_qty: int | None = None
    clients: Container[str] | None = None

    def check(self, command: Command) -> None:
        if command.name not in catalogue.TRADING_COMMANDS:
            return
        fields = command.fields
        if self.max_qty is not None:
            for name in _QUANTITY_FIELDS:
                if fields.get(name, 0) > self.max_qty:
                    raise InputError(f"A quantity of {fields[name]} is over the cap of {self.max_qty}")
        client = fields.get("client_code", fields.get("code"))
        if self.clients is None or client is None:
            return
        in_full = fields.get("broker_code", "") + client
        if client not in self.clients and not (len(in_full) == 7 and in_full in self.clients):
            who = f"Client {client!r} is not" if client.strip("%") else "Not every client is"
            raise InputError(f"{who} among the allowed clients")
