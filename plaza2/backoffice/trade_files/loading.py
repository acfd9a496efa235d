"""Putting the exchange's files of trades into the database."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.session_calendar import SessionCalendar
from plaza2.backoffice.trade_files.file_trade import FileTrade
from plaza2.backoffice.trade_files.placing import place
from plaza2.backoffice.trade_files.reading import read_trades
from plaza2.backoffice.trimmed import trimmed_sessions
from plaza2.backoffice.view_reader import check_sess_id, view_rows, view_table
from plaza2.backoffice.write_access import create_if_missing, write_access
from plaza2.errors import InputError
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.storage.backend import Backend
from plaza2.storage.columns import fit
from plaza2.storage.database import DEFAULT_URL, Database
from plaza2.storage.loaded_trades import COLUMNS, KEY, loaded_trades
from plaza2.storage.views.clearing import MONEY_TABLE
from plaza2.storage.views.columns import INSTRUMENTS
from plaza2.storage.views.renewal import renew_views
from plaza2.storage.views.sources import Sources
from plaza2.storage.views.trades import DEALS

_AT_ONCE = 5000
_NAMED_FOR = re.compile(r"[fo]04(?:_([a-z0-9]{4})|cl([a-z0-9]{7}))(?![a-z0-9])", re.IGNORECASE | re.ASCII)
_Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class LoadedFile:
    """What `load_trades` did with the file at `path`.

    `trades` counts our sides of its deals, which are of `sessions`. Of those, `added` had not been loaded
    before, and `changed` had been, with other values. `removed` counts the earlier trades that it took back.
    """

    path: str
    sessions: tuple[int, ...]
    trades: int
    added: int
    changed: int
    removed: int


def load_trades(
    path: str | os.PathLike[str],
    db: str = DEFAULT_URL,
    *,
    sess_id: int | None = None,
    replace: bool = False,
    db_schema: str | None = None,
) -> LoadedFile:
    """Load the exchange's f04 or o04 file at `path`, whole or not at all. Returns a `LoadedFile`.

    `db` is the database's URL, and `db_schema` its PostgreSQL schema. `sess_id` names the file's session, if
    the database cannot tell it. With `replace`, the trades that an earlier file of this name gave for the
    same sessions are taken back, if this one lacks them.

    Raises InputError for a file that cannot be read or placed, and StorageError if the database cannot be
    changed.
    """
    if sess_id is not None:
        check_sess_id(sess_id)
    trades = list(read_trades(path))
    if not trades and replace:
        raise InputError(f"{os.fspath(path)} has no trades, so --replace cannot tell what to take back.")
    if not trades:
        return LoadedFile(os.fspath(path), (), 0, 0, 0, 0)
    with write_access(Database(db, db_schema)) as backend:
        backend.without_jit()
        try:
            rows = _rows(backend, trades, Path(path).name, sess_id)
        except InputError as error:
            raise InputError(f"{os.fspath(path)}, {error} Nothing of the file was loaded.") from None
        counts = _store(backend, rows, replace=replace)
        renew_views(backend)
    return LoadedFile(os.fspath(path), tuple(sorted({row["sess_id"] for row in rows})), len(rows), *counts)


def _rows(backend: Backend, trades: list[FileTrade], name: str, chosen: int | None) -> list[_Row]:
    _require_known_member(backend, sources := Sources(backend), trades)
    sessions = place(
        trades, _known_sessions(backend, sources, trades), SessionCalendar(backend, sources), chosen
    )
    trimmed, isin_ids = trimmed_sessions(backend), _isin_ids(backend, sources)
    named = (found[1] or found[2]).upper() if (found := _NAMED_FOR.match(name)) else "?"
    codes = (trade.client_code[: len(named)] for trade in trades)
    owner = next((code for code in codes if code.upper() == named), None)
    rows: dict[tuple[object, ...], _Row] = {}
    for trade, sess_id in zip(trades, sessions, strict=True):
        if sess_id in trimmed:
            raise InputError(f"line {trade.line}: session {sess_id} was trimmed from the database.")
        values: _Row = {column: getattr(trade, column, None) for column in COLUMNS} | {
            "sess_id": sess_id,
            "isin_id": isin_ids.get(trade.symbol.lower()),
            "moment": datetime.combine(trade.day, trade.time_of_day or time()),
            "date_clr": trade.date_clr and datetime.combine(trade.date_clr, time()),
            "covers": owner or trade.client_code,
            "file_name": ascii(name)[1:-1] if not name.isprintable() else name,
        }
        for fee in ("fee", "exchange_fee", "clearing_fee"):
            values[fee] = values[fee] and abs(values[fee])
        row = {column: backend.parameter(fit(COLUMNS[column], value)) for column, value in values.items()}
        if rows.setdefault(tuple(row[column] for column in KEY), row) != row:
            raise InputError(
                f"line {trade.line}: deal {trade.id_deal} is there twice, with different values."
            )
    return list(rows.values())


def _known_sessions(backend: Backend, sources: Sources, trades: list[FileTrade]) -> dict[int, int]:
    """A number that the exchange gave out twice is the later deal's."""
    found: dict[int, int] = {}
    for deals in sources.find(DEALS, "id_deal", "sess_id"):
        for part in _parts(sorted({trade.id_deal for trade in trades})):
            listed = ", ".join(f"{number:d}" for number in part)
            query = f"SELECT id_deal, max(sess_id) FROM {deals.sql} t WHERE id_deal IN ({listed}) GROUP BY 1"
            found.update(map(tuple, backend.run(query)))
    return found


def _isin_ids(backend: Backend, sources: Sources) -> dict[str, int]:
    terms = view_table(sources, INSTRUMENTS).c
    query = sa.select(terms.symbol, terms.isin_id).where(terms.symbol.is_not(None)).order_by(terms.isin_id)
    return {row["symbol"].strip().lower(): row["isin_id"] for row in view_rows(backend, INSTRUMENTS, query)}


def _require_known_member(backend: Backend, sources: Sources, trades: list[FileTrade]) -> None:
    """The clearings' balances name all our accounts."""
    for money in sources.find(MONEY_TABLE):
        ours = set(backend.run(f"SELECT DISTINCT substr(client_code, 1, 2) FROM {money.sql} t").scalars())
        if ours and ours.isdisjoint(trade.client_code[:2] for trade in trades):
            raise InputError(
                f"line {trades[0].line}: no client in it, such as {trades[0].client_code}, is of the member "
                "whose clearings the database has."
            )


def _store(backend: Backend, rows: list[_Row], *, replace: bool) -> tuple[int, int, int]:
    """A file that gives less of a trade than an earlier one takes nothing away."""
    table, execute = loaded_trades(backend.schema), backend.connection.execute
    create_if_missing(backend, table)
    backend.lock_against_writers([table.name])
    numbers, sessions = [row["id_deal"] for row in rows], {row["sess_id"] for row in rows}
    near = table.c.sess_id.in_(sessions) | table.c.id_deal.between(min(numbers), max(numbers))
    stored = execute(table.select().where(near, table.c.removed_at.is_(None))).mappings()
    before = {tuple(row[column] for column in KEY): dict(row) for row in stored}
    added, changed, renamed = [], [], []
    for row in rows:
        if (old := before.pop(tuple(row[column] for column in KEY), None)) is None:
            added.append(row)
            continue
        new = old | {column: value for column, value in row.items() if value is not None}
        new["covers"] = min(old["covers"], row["covers"], key=len)
        if new | {"file_name": old["file_name"]} != old:
            changed.append(new)
        elif new != old:
            # It goes by the last file that gave it, which is the one that may be replaced.
            renamed.append(new)
    # A trade that was loaded under another session has moved.
    trades, name = {_identity(row) for row in rows}, rows[0]["file_name"].lower()
    removed = [
        old | {"removed_at": backend.parameter(datetime.now(EXCHANGE_ZONE).replace(tzinfo=None))}
        for old in before.values()
        if _identity(old) in trades
        or (replace and old["sess_id"] in sessions and old["file_name"].lower() == name)
    ]
    insert = backend.insert(table)
    update = {column: insert.excluded[column] for column in COLUMNS if column not in KEY}
    for part in _parts(added + changed + renamed + removed):
        execute(insert.on_conflict_do_update(index_elements=KEY, set_=update), part)
    return len(added), len(changed), len(removed)


def _identity(row: _Row) -> tuple[object, ...]:
    return row["id_deal"], row["side"], row["client_code"], row["symbol"]


def _parts(items: Sequence[Any]) -> Iterator[Sequence[Any]]:
    return (items[start : start + _AT_ONCE] for start in range(0, len(items), _AT_ONCE))
