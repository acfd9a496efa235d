"""The pieces of SQL that each database writes in its own way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from plaza2.scheme.types import Kind


@dataclass(frozen=True)
class Dialect:
    """The pieces of SQL that one database writes in its own way. Each text is a template for `str.format`."""

    # Queries about the relation `:name`, which is `:qualified` in SQL: its columns in order; its definition
    # if it is a view, and else an empty text; the first column of each of its whole indexes.
    columns: str
    view: str
    leading_columns: str
    # The values {0} and {1} are equal or both NULL. It must not make the planner choose an index.
    alike: str
    # The row's replID is among the numbers {0}, which have commas between them.
    has_key: str
    # The moment {0} in UTC as a literal.
    moment: str
    # The statement that empties the temporary table {0}.
    empty: str
    # The value {0} as the type {1}.
    cast: str
    # The decimal {0} without its sign; in a form that adds up exactly; and back from that form.
    unsigned: str
    exact: str
    amount: str
    # The price {0} in roubles, in the form that adds up exactly, if a step of {1} is worth {2} roubles.
    # The exchange rounds a point's worth to five places, and the product to kopecks.
    roubles: str
    # The time {0} is after midnight and before 06:00; the midnight that begins the day before it.
    is_night: str
    day_before: str
    # What makes a value as the driver gives it of its text, for the kinds that it does not give as text.
    from_text: Mapping[Kind, Callable[[str], Any]]
