"""The table of trades that were loaded from the exchange's files. The first load makes it."""

from functools import cache

import sqlalchemy as sa

from plaza2.scheme.types import parse_type
from plaza2.storage.columns import Columns, sql_type

NAME = "plaza2_file_trades"
KEY = ("sess_id", "id_deal", "side")
_TYPES = {
    "i4": "sess_id isin_id ext_id",
    "i8": "id_deal qty order_id id_deal_multileg xstatus",
    # `covers` is how the codes begin of the clients all of whose trades the file has.
    "c255": "side client_code symbol comment covers file_name",
    # A trade that is taken back stays, with `removed_at`, so that an export knows it was not lost.
    "t": "moment date_clr removed_at",
    "d26.5": "price price_rub",
    "d26.2": "fee exchange_fee clearing_fee",
}
COLUMNS: Columns = {name: parse_type(kind) for kind, names in _TYPES.items() for name in names.split()}


@cache
def loaded_trades(schema: str | None) -> sa.Table:
    columns = (sa.Column(name, sql_type(kind), autoincrement=False) for name, kind in COLUMNS.items())
    return sa.Table(NAME, sa.MetaData(schema=schema), *columns, sa.PrimaryKeyConstraint(*KEY))
