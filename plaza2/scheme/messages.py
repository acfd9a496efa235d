"""The exchange's messages to its members, such as that trading is halted: the rows of `sys_messages`."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Self

from plaza2.scheme.records import Record
from plaza2.scheme.values import UnreadableValue

# Trading is about to be halted, is halted or is resumed: for a price band (4, 5, 6) or otherwise (8, 9).
_HALT_TYPES = frozenset({4, 5, 6, 8, 9})


@dataclass(frozen=True, slots=True)
class ExchangeMessage:
    """One row of `sys_messages`.

    The fields have the exchange's names. One that the scheme lacks, or that cannot be read, is None.
    """

    msg_id: int | None
    moment: datetime | None
    lang_code: str | None
    type_id: int | None
    urgency: int | None
    # No manual says what it means, so a change of it alone is no news.
    status: int | None = field(compare=False)
    text: str | None
    message_body: str | None

    @classmethod
    def of(cls, row: Record | Mapping[str, Any]) -> Self:
        def value(name: str) -> Any:
            try:
                return row.get(name)
            except UnreadableValue:
                return None

        return cls(*map(value, cls.__match_args__))

    @property
    def key(self) -> tuple[object, ...]:
        """What the history knows it by."""
        return self.msg_id, self.lang_code, self.moment, self.text

    @property
    def urgent(self) -> bool:
        """The values of `urgency` are not documented. So this only marks a message, and must hide none."""
        return bool(self.urgency) or self.type_id in _HALT_TYPES

    @property
    def headline(self) -> str:
        """The short text, or else the full one, on one line."""
        return " ".join((self.text or "").split() or (self.message_body or "").split())

    def as_record(self) -> dict[str, Any]:
        return asdict(self) | {"urgent": self.urgent}


def in_order(messages: Iterable[ExchangeMessage]) -> list[ExchangeMessage]:
    """Oldest first. Of those with the same key, the last one stands."""
    return sorted(
        {message.key: message for message in messages}.values(),
        key=lambda one: (one.moment.timestamp() if one.moment else 0, one.msg_id or 0, one.lang_code or ""),
    )
