"""The trades in one of the exchange's f04 and o04 files."""

import os
import re
from collections.abc import Iterator

from plaza2.backoffice.trade_files.cells import ORIGINAL, Cells
from plaza2.backoffice.trade_files.file_trade import FileTrade
from plaza2.backoffice.trade_files.saved_table import SavedRow, SavedTable, unwrapped
from plaza2.backoffice.trade_files.spellings import is_rounded

_DEAL = ("id_deal", "isin", "price", "vol")
_CODES = ("kod_buy", "kod_sell")
_DATES = ("date", "date2", "date_clr")
_AMOUNTS = ("price", "price_rur", "fee_buy", "fee_sell", "fee_ex_b", "fee_ex_s", "fee_cc_b", "fee_cc_s")
_OF_SIDES = ("no_buy", "no_sell", "ext_id_b", "ext_id_s", "comm_buy", "comm_sell", "signs_buy", "signs_sell")
_COLUMNS = frozenset((*_DEAL, *_CODES, *_DATES, *_AMOUNTS, *_OF_SIDES, "time", "signs", "id_mult"))
# A cell of these that has its full length has not been cut.
_FULL_LENGTHS = {"time": 8} | dict.fromkeys(_CODES, 7) | dict.fromkeys(_DATES, 10)
_LONGEST_SYMBOL = 25


def read_trades(path: str | os.PathLike[str]) -> Iterator[FileTrade]:
    """A trade for each side that has a client's code in the file at `path`, in the file's order.

    Raises InputError for what is damaged or ambiguous, which may be after earlier rows have been given.
    """
    table = SavedTable(path, _COLUMNS)
    missing = [name for name in (*_DEAL, *_CODES) if name not in table.columns]
    if table.columns.keys().isdisjoint(_DATES):
        missing.append("date (or date2, or date_clr)")
    if missing:
        raise table.error(
            table.header_line, f"the header lacks {', '.join(missing)}. Give an f04 or o04 file"
        )
    cells, above = Cells(table, _AMOUNTS, _DATES), None
    for row in table.rows():
        if row.open_column and not _ends_whole(row, row.open_column, above):
            problem = "and the file stops there with no line end, so it may be cut short"
            raise cells.error(
                row, row.open_column, f"{problem}. Get it again, or end the line if it is whole"
            )
        for side in ("buy", "sell"):
            if client := cells.text(row, f"kod_{side}"):
                yield _trade(table, cells, row, side, client)
        above = row


def _ends_whole(row: SavedRow, column: str, above: SavedRow | None) -> bool:
    """Whether the last cell of a file with no final line end shows that nothing is missing from it."""
    if not (cell := row.cells.get(column)):
        return True
    if column in _FULL_LENGTHS:
        return len(cell) >= _FULL_LENGTHS[column]
    ours, theirs = (re.search("[.,][0-9]+$", text) for text in (cell, above.cells[column] if above else ""))
    return bool(ours and theirs and len(ours[0]) >= len(theirs[0]))


def _trade(table: SavedTable, cells: Cells, row: SavedRow, side: str, client: str) -> FileTrade:
    if not re.fullmatch("[!-~]{7}", client) or ("+" in client and is_rounded(client)):
        problem = f"but a client's code is 7 characters, Latin letters and digits. {ORIGINAL}"
        raise cells.error(row, f"kod_{side}", problem)
    id_deal = cells.identifier(row, "id_deal")
    if id_deal is None and cells.text(row, "id_deal"):
        raise cells.error(row, "id_deal", f"whose last digits Excel has rounded away. {ORIGINAL}")
    symbol, price, qty = cells.text(row, "isin"), cells.amount(row, "price"), cells.integer(row, "vol")
    day = cells.day(row, "date") or cells.day(row, "date2") or cells.day(row, "date_clr")
    if id_deal is None or symbol is None or price is None or qty is None or day is None:
        empty = next((name for name in _DEAL if cells.text(row, name) is None), "the date")
        raise table.error(row.line, f"{empty} is empty. Get the file again")
    for column, value in (("id_deal", id_deal), ("vol", qty)):
        if value <= 0:
            raise cells.error(row, column, "but must be above 0. Get the file again")
    if len(symbol) > _LONGEST_SYMBOL or not symbol.isprintable():
        problem = f"but an instrument's code is at most {_LONGEST_SYMBOL} printable characters"
        raise cells.error(row, "isin", f"{problem}. Get the file again")
    return FileTrade(
        line=row.line,
        id_deal=id_deal,
        side=side,
        client_code=client,
        symbol=symbol,
        qty=qty,
        price=price,
        day=day,
        time_of_day=cells.time_of_day(row, "time"),
        date_clr=cells.day(row, "date_clr"),
        fee=cells.amount(row, f"fee_{side}"),
        exchange_fee=cells.amount(row, f"fee_ex_{side[0]}"),
        clearing_fee=cells.amount(row, f"fee_cc_{side[0]}"),
        order_id=cells.identifier(row, f"no_{side}") or None,
        ext_id=cells.identifier(row, f"ext_id_{side[0]}"),
        comment=unwrapped(row.cells.get(f"comm_{side}", "")) or None,
        xstatus=cells.bits(row, f"signs_{side}" if f"signs_{side}" in row.cells else "signs"),
        id_deal_multileg=cells.identifier(row, "id_mult") or None,
        price_rub=cells.amount(row, "price_rur"),
    )
