"""An order that has been checked, from which the next ones differ only in price, quantity and ext_id."""

from collections.abc import Mapping
from datetime import date
from enum import IntEnum
from typing import Any

from plaza2.trading.checks import CommandEncoder
from plaza2.trading.command import Command, new_ext_id

_MOST_PRICES = 1000
# Two equal values of one of these types are written alike.
_PLAIN = (type(None), int, str, date)


class OrderTemplate:
    def __init__(self, encoder: CommandEncoder, command: Command, data: bytes) -> None:
        self._fields, self._data = dict(command.fields), data
        self._price, self._qty, self._ext_id = map(encoder.writers.__getitem__, ("price", "amount", "ext_id"))
        self._prices: dict[tuple[type, object], bytes] = {}

    @staticmethod
    def suits(fields: Mapping[str, Any]) -> bool:
        """Whether orders with these other fields can share a template."""
        return all(
            name.islower() and (type(value) in _PLAIN or isinstance(value, IntEnum))
            for name, value in fields.items()
        )

    def fill(self, price: object, qty: object, ext_id: object) -> tuple[Command, bytes]:
        """Raises InputError or TypeError for a value that must take the general way."""
        data, fields = bytearray(self._data), self._fields.copy()
        start, end, write = self._price
        if (written := self._prices.get(key := (type(price), price))) is None:
            if len(self._prices) >= _MOST_PRICES:
                self._prices.clear()
            written = self._prices[key] = write(price)
        data[start:end] = written
        start, end, write = self._qty
        data[start:end] = write(qty)
        start, end, write = self._ext_id
        if ext_id is None or ext_id == 0:
            data[start:end] = (ext_id := new_ext_id()).to_bytes(end - start, "little")
        else:
            data[start:end] = write(ext_id)
        fields["price"], fields["amount"], fields["ext_id"] = price, qty, ext_id
        return Command("AddOrder", fields), bytes(data)
