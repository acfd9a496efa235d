"""The rows that `plaza2 recover` prints, once or as a blotter."""

from collections.abc import Iterable, Mapping
from typing import Any

from plaza2.cli.output import attributes_of

Record = dict[str, Any]

COLUMNS = {
    "orders": (
        "order_id",
        "client_code",
        "isin_id",
        "side",
        "price",
        "rest",
        "visible",
        "filled",
        "ext_id",
        "expires",
        "comment",
    ),
    "fills": (
        "deal_id",
        "order_id",
        "client_code",
        "isin_id",
        "side",
        "qty",
        "price",
        "moment",
        "is_spread",
        "fee",
    ),
    "positions": ("client_code", "isin_id", "qty", "start_of_day", "bought", "sold"),
    "differences": ("client_code", "isin_id", "reported", "computed", "last_deal_id"),
}
ADDED_COLUMNS = ("symbol", "partition")


def records(part: str, items: Iterable[Any], symbols: Mapping[int, str], engine: int | None) -> list[Record]:
    return [
        attributes_of(item, COLUMNS[part]) | {"symbol": symbols.get(item.isin_id), "partition": engine}
        for item in items
    ]


def is_of(client: str | None, client_code: str) -> bool:
    """With no `client`, every code is wanted."""
    return client in (None, client_code, client_code[4:])


def positions_differ(count: int) -> str:
    return f"{count} positions differ from FORTS_POS_REPL, so today's fills may not all be here"


def coverage(covered: list[int], left_out: list[int] | None) -> str:
    text = f"Matching engines covered: {_words(covered) or 'the default one'}"
    return f"{text}. Left out: {_words(left_out)}" if left_out else text


def _words(engines: list[int]) -> str:
    return ", ".join(map(str, engines))
