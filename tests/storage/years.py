"""A database with the real tables, filled with many sessions by SQL."""

from contextlib import closing, contextmanager
from functools import partial

from plaza2.replication.changes import Started
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue
from plaza2.scheme.model import Scheme
from plaza2.storage.database import Database
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from tests.mirror import connect
from tests.storage.feed import ONLINE, Feed

TABLES = {
    "FORTS_TRADE_REPL": ("user_deal", "orders_log"),
    "FORTS_CLR_REPL": ("money_clearing", "fut_pos", "fut_sess_settl"),
    "FORTS_FEE_REPL": ("adjusted_fee", "penalty"),
    "FORTS_REFDATA_REPL": ("fut_sess_contents", "opt_sess_contents"),
}
CLIENTS = 200
CLIENT = "C7"

# SQL of the row's number n, its session s, and its number k within the session.
_VALUES = {
    "replid": "k + 1",
    "replrev": "k + 1",
    "sess_id": "s",
    "id_deal": "n + 1",
    "public_order_id": "n + 1",
    "moment_ns": "n",
    "moment": "'2035-03-05 12:00:00.000'",
    "isin_id": f"k / {CLIENTS}",
    "isin": f"'F' || (k / {CLIENTS})",
    "client_code": f"'C' || (k % {CLIENTS})",
    "code_buy": f"CASE k / {CLIENTS} % 2 WHEN 0 THEN 'C' || (k % {CLIENTS}) ELSE '' END",
    "code_sell": f"CASE k / {CLIENTS} % 2 WHEN 1 THEN 'C' || (k % {CLIENTS}) ELSE '' END",
    "account_type": "2",
    "xamount": "1",
    "price": "100",
    "fee_buy": "1",
    "fee_sell": "1",
    "adjusted_fee_buy": "2",
    "adjusted_fee_sell": "2",
}
_MARKS = {"archive_lifenum": "1", "archived_at": "'2035-03-06 00:00:00'", "archive_reason": "'expired'"}


@contextmanager
def opened(db_url, stream):
    """A sync of the stream that has just come online."""
    whole = catalogue.stream_scheme(stream)
    scheme = Scheme(whole.name, tuple(whole.by_name[name] for name in TABLES[stream]))
    with closing(Database(db_url).connect(patient=True)) as backend:
        mirror = Mirror(backend, Stream(stream), MirrorOptions("test"))
        while not mirror.claim():
            pass
        feed = Feed(backend, mirror, scheme)
        feed.send(Started(scheme, 1, frozenset(TABLES[stream])), ONLINE)
        yield feed


def create(db_url):
    for stream in TABLES:
        with opened(db_url, stream):
            pass


def fill(db_url, table, sessions, each, **other_values):
    """Add `each` rows for each of the range `sessions` to a mirror or an archive."""
    first, last = sessions.start * each, sessions.stop * each - 1
    numbers = f"generate_series({first}::bigint, {last}) numbers(n)"
    if db_url.startswith("sqlite"):
        steps = f"SELECT {first} UNION ALL SELECT n + 1 FROM up WHERE n < {last}"
        numbers = f"(WITH RECURSIVE up(n) AS ({steps}) SELECT n FROM up)"
    with closing(connect(db_url)) as connection:
        present = [column[0] for column in connection.execute(f"SELECT * FROM {table} LIMIT 0").description]
        values = {name: sql for name, sql in (_MARKS | _VALUES | other_values).items() if name in present}
        connection.execute(
            f"INSERT INTO {table} ({', '.join(values)}) SELECT {', '.join(values.values())} "
            f"FROM (SELECT n, n / {each} AS s, n % {each} AS k FROM {numbers}) numbered"
        )


def work(db_url, sql):
    """Pages read on PostgreSQL, and steps of the virtual machine on SQLite."""
    with closing(connect(db_url)) as connection:
        assert connection.execute(sql).fetchall(), sql
        if db_url.startswith("sqlite"):
            steps = []
            connection.set_progress_handler(partial(steps.append, 1), 10)
            connection.execute(sql).fetchall()
            return len(steps) + 1
        plan = connection.execute(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {sql}").fetchone()[0][0]["Plan"]
        return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]
