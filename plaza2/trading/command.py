"""A command by the exchange's names, before it has any bytes."""

import itertools
import os
import secrets
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from plaza2.cgate.traffic import SECRET_FIELDS

# Each order that a command would create: the field with its ext_id, and one that is non-zero if it exists.
_NEW_ORDERS = {
    "AddOrder": (("ext_id", None),),
    "IcebergAddOrder": (("ext_id", None),),
    "IcebergMoveOrder": (("ext_id", None),),
    "MoveOrder": (("ext_id1", None), ("ext_id2", "order_id2")),
}
_CANCELS = frozenset({"DelOrder", "DelUserOrders", "IcebergDelOrder"})

# Ours are from 2^30 up, clear of the small numbers that people choose.
OUR_EXT_IDS = 1 << 30


def _count_anew() -> None:
    """Each process, a forked one too, counts from a random start of its own."""
    global _count
    _count = itertools.count(secrets.randbelow(OUR_EXT_IDS))


def new_ext_id() -> int:
    return OUR_EXT_IDS + next(_count) % OUR_EXT_IDS


_count: Iterator[int]
_count_anew()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_count_anew)


@dataclass(frozen=True, slots=True, repr=False)
class Command:
    """A command as the exchange knows it: its `name`, and its `fields` by their names in lower case.

    It prints with its passwords hidden.
    """

    name: str
    fields: Mapping[str, Any]

    @classmethod
    def of(cls, name: str, fields: Mapping[str, Any]) -> "Command":
        """Returns the command `name` with those of `fields` that are not None.

        Each new order is given an ext_id, unless it has one.
        """
        given = {
            key.lower(): int(value) if isinstance(value, np.integer) else value
            for key, value in fields.items()
            if value is not None
        }
        for key, condition in _NEW_ORDERS.get(name, ()):
            if given.get(key, 0) == 0 and (condition is None or given.get(condition)):
                given[key] = new_ext_id()
        return cls(name, given)

    @property
    def places_orders(self) -> bool:
        """Whether it would create an order, as adding or moving one does."""
        return self.name in _NEW_ORDERS

    @property
    def cancels(self) -> bool:
        """Whether it cancels an order, or many."""
        return self.name in _CANCELS

    @property
    def ext_ids(self) -> tuple[int, ...]:
        """The ext_id of each order that it would create."""
        return tuple(self.fields[key] for key, _ in _NEW_ORDERS.get(self.name, ()) if self.fields.get(key))

    @property
    def ext_id(self) -> int | None:
        """The first of `ext_ids`, or None if it creates no order."""
        return next(iter(self.ext_ids), None)

    def is_cancelled_by(self, mass_cancel: "Command") -> bool | None:
        """Whether a DelUserOrders would remove the orders that this command creates.

        None if only the exchange can tell, as with a filter by base contract.
        """
        mine, wanted = self.fields, mass_cancel.fields
        if not self.places_orders:
            return False
        client, brokers = wanted.get("code", ""), {mine.get("broker_code", ""), wanted.get("broker_code", "")}
        tests = [
            len(brokers) == 1 or (None if "" in brokers else False),
            not client.strip("%") or (None if "%" in client else _equals(mine.get("client_code"), client)),
            wanted.get("instrument_mask", 7) == 7 or None,
        ]
        if wanted.get("ext_id"):
            # The exchange then ignores the filters below. A move that is dropped would leave its old order.
            tests.append(wanted["ext_id"] in self.ext_ids and (None if "Move" in self.name else True))
        else:
            negotiated = None if "Move" in self.name else int(bool(mine.get("broker_to")))
            tests += [
                wanted.get("isin_id", 0) in (0, mine.get("isin_id")),
                wanted.get("buy_sell", 3) == 3 or _equals(mine.get("dir"), wanted["buy_sell"]),
                wanted.get("non_system", 2) == 2 or _equals(negotiated, wanted["non_system"]),
                wanted.get("base_contract_code", "") in ("", "%") or None,
            ]
        return False if False in tests else None if None in tests else True

    @property
    def shown_fields(self) -> dict[str, Any]:
        """The fields with passwords hidden."""
        return {key: "***" if key in SECRET_FIELDS else value for key, value in self.fields.items()}

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={value!r}' for key, value in self.shown_fields.items())})"


def _equals(known: object, wanted: object) -> bool | None:
    return None if known is None else known == wanted
