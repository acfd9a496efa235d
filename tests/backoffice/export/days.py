"""Databases with a few sessions in them."""

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared
from tests.storage.feed import ONLINE, feeding

THREE_DAYS = "life 1; 5 7001 1 2; night; 6 7002 3 4; night; 7 7003 5"
DEALS = "SELECT sess_id, id_deal FROM {trade_user_deal} ORDER BY ALL"
FINISHED = [(7001, 1), (7001, 2), (7002, 3), (7002, 4)]


def archive(db_url, stream, table, fields, rows):
    """Rows that the exchange sends, and then clears."""
    name = f"{stream.lower()}_{table}"
    with feeding(db_url, {table: fields}, f"FORTS_{stream}_REPL", {name: True}) as feed:
        feed.send(feed.started(), ONLINE)
        feed.send(*(feed.row(number, **row) for number, row in enumerate(rows, 1)))
        feed.send(Cleared(table, MAX_REVISION))


def actions(result, table="trade_user_deal"):
    return {file.sess_id: file.action for file in result.files if file.table == table}


def stamps(out):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in out.rglob("*.parquet")}
