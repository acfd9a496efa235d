"""A client's day and the night's clean-up, after years. `python -m benchmarks.history N` takes N trades."""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from statistics import median

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared
from tests.mirror import connect, query
from tests.postgres import Postgres
from tests.storage import years
from tests.storage.years import CLIENT

TRADES = 5_000_000
SESSIONS = 250
ROUNDS = 9
_OF_CLIENT = {
    "trade_user_deal_history": f"(code_buy = '{CLIENT}' OR code_sell = '{CLIENT}')",
    "plaza2_trades": f"client_code = '{CLIENT}'",
}


def settle(db: str) -> None:
    """What a server has done by itself, by the time that years have passed."""
    if not db.startswith("sqlite"):
        query(db, "VACUUM ANALYZE")
        query(db, "CHECKPOINT")


def clients_day(db: str, relation: str) -> str:
    """Each round asks for another session."""
    seconds = []
    with closing(connect(db)) as connection:
        for session in range(SESSIONS // 2, SESSIONS // 2 + ROUNDS):
            began = time.perf_counter()
            sql = f"SELECT * FROM {relation} WHERE sess_id = {session} AND {_OF_CLIENT[relation]}"
            rows = connection.execute(sql).fetchall()
            seconds.append(time.perf_counter() - began)
            assert rows
    return f"{len(rows)} trades from {relation} in {median(seconds) * 1000:.1f} ms (target under 50)"


def clean_up(db: str, session: int, each: int) -> float:
    """Seconds in which a sync moves a day's trades to the archive, and commits."""
    years.fill(db, "trade_user_deal", range(session, session + 1), each)
    # The sync counts the rows anew, in place of taking them for somebody else's.
    query(db, "UPDATE plaza2_tables SET row_count = NULL WHERE name = 'trade_user_deal'")
    with years.opened(db, "FORTS_TRADE_REPL") as feed:
        began = time.perf_counter()
        feed.send(Cleared("user_deal", MAX_REVISION))
        seconds = time.perf_counter() - began
    assert not query(db, "SELECT 1 FROM trade_user_deal")
    assert query(db, f"SELECT count(*) AS n FROM trade_user_deal_archive WHERE sess_id = {session}") == [
        {"n": each}
    ]
    return seconds


def measure(name: str, full: str, empty: str, trades: int) -> Iterator[str]:
    each, sessions = trades // SESSIONS, range(1, SESSIONS + 1)
    for db in (full, empty):
        years.create(db)
    years.fill(full, "trade_user_deal_archive", sessions, each)
    years.fill(full, "fee_adjusted_fee_archive", sessions, each)
    years.fill(full, "refdata_fut_sess_contents_archive", sessions, 400, isin_id="k")
    settle(full)
    for relation in _OF_CLIENT:
        yield f"{name}, a client's day among {trades:,} trades: {clients_day(full, relation)}"
    rounds = []
    for session in range(sessions.stop, sessions.stop + ROUNDS):
        query(empty, f"{'DELETE FROM' if empty.startswith('sqlite') else 'TRUNCATE'} trade_user_deal_archive")
        # They take turns to go first, since the second writes while the disk is still busy.
        taken = {db: clean_up(db, session, each) for db in ((full, empty) if session % 2 else (empty, full))}
        rounds.append((taken[full], taken[empty]))
    rounds.sort(key=lambda pair: pair[0] / pair[1])
    ratios, (seconds, _) = [ours / theirs for ours, theirs in rounds], rounds[ROUNDS // 2]
    yield (
        f"{name}, the clean-up of {each:,} trades: {seconds * 1000:.0f} ms, "
        f"{median(ratios):.2f} of its time with an empty archive "
        f"(rounds {ratios[0]:.2f} to {ratios[-1]:.2f}; target at most 1.25)"
    )


def figures(trades: int = TRADES) -> Iterator[str]:
    with Postgres() as postgres:
        yield from measure("PostgreSQL", postgres.new_database(), postgres.new_database(), trades)
    with tempfile.TemporaryDirectory() as folder:
        yield from measure("SQLite", f"sqlite:///{folder}/full.db", f"sqlite:///{folder}/empty.db", trades)


if __name__ == "__main__":
    for figure in figures(*map(int, sys.argv[1:2])):
        print(figure, flush=True)
