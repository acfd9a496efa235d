"""Putting a database that a real sync has filled into the states that its readers must tell apart."""

from contextlib import closing
from datetime import timedelta

from plaza2.storage.database import Database
from plaza2.storage.own_tables import now


def change(db_url, statement_of):
    """Commit the statement that `statement_of` makes of our tables, and return its result."""
    with closing(Database(db_url).connect()) as backend, backend.transaction():
        return backend.connection.execute(statement_of(backend.own_tables))


def set_stream(db_url, stream, **values):
    change(db_url, lambda ours: ours.streams.update().where(ours.streams.c.stream == stream).values(values))


def prove(db_url, stream, age=0):
    """As a sync leaves it that gave a sign just now, and whose last proof is `age` seconds old."""
    moment = now() - timedelta(seconds=age)
    change(
        db_url,
        lambda ours: ours.tables.update().where(ours.tables.c.stream == stream).values(complete_to=moment),
    )
    set_stream(db_url, stream, phase="online", complete_to=moment, alive_at=now(), problem=None)


def add_notice(db_url, stream, kind, **values):
    row = {"noticed_at": now(), "stream": stream, "table_name": "trade_user_deal", "detail": "so", **values}
    return change(db_url, lambda ours: ours.notices.insert().values(kind=kind, **row)).inserted_primary_key[0]
