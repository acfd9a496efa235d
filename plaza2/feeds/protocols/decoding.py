"""What the three decoders share: cached values, text, and readers compiled from a layout."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

_MEMO_ENTRIES = 50_000


class Memo(dict[Any, Any]):
    """A store of a function's results, since prices repeat. It forgets them all when it is full."""

    def __init__(self, make: Callable[[Any], Any], entries: int = _MEMO_ENTRIES) -> None:
        self._make, self._entries = make, entries

    def __missing__(self, key: Any) -> Any:
        if len(self) > self._entries:
            self.clear()
        value = self[key] = self._make(key)
        return value


_DECIMALS: dict[int, Memo] = {}


def decimals(exponent: int) -> Memo:
    """From a mantissa to its Decimal, exact whatever the caller's context."""
    if exponent not in _DECIMALS:
        _DECIMALS[exponent] = Memo(lambda mantissa: Decimal(f"{mantissa}E{exponent}"))
    return _DECIMALS[exponent]


def padded_text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("utf-8", "replace")


def compile_function(lines: list[str], names: dict[str, Any]) -> Any:
    """The function `read` that `lines` define. They hold only our own text, whole numbers, quoted
    names and the keys of `names`, so nothing from a schema's file can become code.
    """
    exec("\n".join(lines), names)
    return names["read"]
