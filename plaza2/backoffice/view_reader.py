"""Reading the views, as Python values."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Context, Decimal
from typing import Any

import sqlalchemy as sa

from plaza2.errors import InputError
from plaza2.scheme.types import Kind
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.views.columns import VIEW_COLUMNS
from plaza2.storage.views.renewal import QUERIES
from plaza2.storage.views.sources import Sources

# The caller's own context may round sums to a few digits.
EXACT = Context(prec=100)


def check_sess_id(sess_id: int) -> None:
    if type(sess_id) is not int or not 0 <= sess_id < 2**31:
        raise InputError(f"A session's number is a whole number such as 7001, not {sess_id!r}")


def view_table(sources: Sources, view: str) -> sa.Subquery:
    """The view's query, and not the view, which a database lacks until a sync of this version has run."""
    query = sa.text(QUERIES[view](sources).replace(":", r"\:"))
    return query.columns(*map(sa.column, VIEW_COLUMNS[view])).subquery("v")


def view_rows(backend: Backend, view: str, query: sa.Select[Any]) -> Iterator[dict[str, Any]]:
    """The rows of a `query` for columns of the view, in bounded memory."""
    kinds = {name: VIEW_COLUMNS[view][name].kind for name in query.selected_columns.keys()}  # noqa: SIM118
    readers = {Kind.DECIMAL: Decimal, Kind.TIME: exchange_time}
    converted = [(name, readers[kind]) for name, kind in kinds.items() if kind in readers]
    with backend.connection.execute(query.execution_options(yield_per=2000)) as result:
        for stored in result:
            row = dict(zip(kinds, stored, strict=True))
            for name, read in converted:
                if row[name] is not None:
                    row[name] = read(row[name])  # type: ignore[operator]
            yield row


def exchange_time(stored: datetime | str) -> datetime:
    moment = datetime.fromisoformat(stored) if isinstance(stored, str) else stored
    return moment.replace(tzinfo=EXCHANGE_ZONE)
