"""The database contract: names, column types, and which type can grow into which."""

import re
from collections.abc import Mapping
from datetime import datetime
from decimal import Context, Decimal
from typing import Any, TypeAlias

import sqlalchemy as sa

from plaza2.scheme.model import Field, MessageLayout
from plaza2.scheme.types import FieldType, Kind, parse_type
from plaza2.scheme.values import EXCHANGE_ZONE, Value

# What each column can hold, in the table's order. It is never less than any field that has filled it.
Columns: TypeAlias = Mapping[str, FieldType]

_EXACT = Context(prec=1000)
_INTEGERS = [parse_type(name) for name in ("i2", "i4", "i8")]


def table_name(stream: str, table: str) -> str:
    short = re.sub(r"^forts_|_repl(?=$|_match\d+$)", "", stream.lower())
    return f"{short}_{table.lower()}"


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def stored_fields(table: MessageLayout) -> dict[str, Field]:
    """A deleted row is gone, so replAct has no column."""
    return {name: field for name, field in table.by_name.items() if name != "replact"}


def column_type(field: Field) -> FieldType:
    kind = field.type
    if kind.kind is not Kind.INTEGER:
        return kind
    if kind.name == "u8":
        return parse_type("i8" if field.name.lower().endswith("_ns") else "d20.0")
    return next(wider for wider in _INTEGERS if wider.bounds[1] >= kind.bounds[1])


def widest(old: FieldType, new: FieldType) -> FieldType | None:
    """The least type that holds the values of both, if there is one."""
    kinds = {old.kind, new.kind}
    if kinds == {Kind.DECIMAL} or kinds == {Kind.DECIMAL, Kind.INTEGER}:
        scale = max(old.scale, new.scale)
        whole = max(_whole_digits(old), _whole_digits(new))
        grown = parse_type(f"d{whole + scale}.{scale}")
        return old if (old.length, old.scale) == (grown.length, grown.scale) else grown
    if kinds == {Kind.INTEGER}:
        return max(old, new, key=lambda kind: kind.size)
    # Text and bytes have no length in SQL.
    return old if len(kinds) == 1 or kinds == {Kind.BYTES, Kind.BLOCK} else None


def _whole_digits(kind: FieldType) -> int:
    return len(str(kind.bounds[1])) if kind.kind is Kind.INTEGER else kind.length - kind.scale


def sql_type(kind: FieldType) -> sa.types.TypeEngine[Any]:
    """PostgreSQL's type, with SQLite's as its variant."""
    match kind.kind:
        case Kind.INTEGER:
            sized = {2: sa.SmallInteger(), 4: sa.Integer(), 8: sa.BigInteger()}[kind.size]
            return sized.with_variant(sa.INTEGER(), "sqlite")
        case Kind.DECIMAL:
            return sa.Numeric(kind.length, kind.scale).with_variant(sa.TEXT(), "sqlite")
        case Kind.TEXT:
            return sa.VARCHAR().with_variant(sa.TEXT(), "sqlite")
        case Kind.TIME:
            return sa.TIMESTAMP().with_variant(sa.TEXT(), "sqlite")
        case Kind.FLOAT:
            return sa.DOUBLE_PRECISION().with_variant(sa.REAL(), "sqlite")
        case Kind.BYTES | Kind.BLOCK:
            return sa.LargeBinary()


def type_name(kind: FieldType) -> str:
    """The type as PostgreSQL's statements name it."""
    return sql_type(kind).compile(sa.make_url("postgresql://").get_dialect()())


def fit(column: FieldType, value: Value) -> Value:
    """`value` as the column holds it: decimals at the column's scale, times with no zone."""
    if column.kind is Kind.DECIMAL and isinstance(value, int | Decimal):
        return Decimal(value).quantize(Decimal(f"1E-{column.scale}"), context=_EXACT)
    return value.replace(tzinfo=None) if isinstance(value, datetime) else value


def as_text(value: Value) -> Value:
    """SQLite has neither decimals nor times."""
    if isinstance(value, Decimal):
        return f"{value:f}"
    return value.isoformat(" ", "milliseconds") if isinstance(value, datetime) else value


def python_value(kind: FieldType, stored: Any) -> Any:
    """What the database gave, as the value that the stream had."""
    if stored is None:
        return None
    if kind.kind is Kind.DECIMAL:
        return Decimal(stored)
    if kind.kind is Kind.TIME:
        moment = datetime.fromisoformat(stored) if isinstance(stored, str) else stored
        return moment.replace(tzinfo=EXCHANGE_ZONE)
    return stored
