"""Values as text that cannot steer a terminal."""

from datetime import date, datetime
from decimal import Decimal
from enum import Enum


def printable(text: str) -> str:
    """`text` with its control characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\xa0" else c.encode("unicode_escape").decode() for c in text)


def plain(value: object) -> str:
    match value:
        case None:
            return ""
        case Decimal():
            return f"{value:f}"
        case datetime():
            return value.isoformat(timespec="milliseconds")
        case date():
            return value.isoformat()
        case bytes():
            return value.hex()
        case Enum():
            return (value.name or "").lower()
    return str(value)
