"""A database of format 1 begins to keep its clearings."""

from pathlib import Path

from tests.mirror import column, query
from tests.storage import clearing_days
from tests.storage.feed import ONLINE, feeding


def test_an_archive_of_money_keeps_its_rows_and_its_users_objects(released, db_url):
    done = released.python(Path(clearing_days.__file__), db_url)
    assert done.returncode == 0, done.stderr
    for statement in (
        "CREATE INDEX my_index ON clr_money_clearing_archive (client_code)",
        "CREATE VIEW my_money (id, revision, code, first, last) AS SELECT * FROM clr_money_clearing_history",
        "CREATE TABLE clr_fut_sess_settl_history (mine integer)",
    ):
        query(db_url, statement)
    with feeding(db_url, clearing_days.TABLES, clearing_days.CLR) as feed:
        feed.send(feed.started(life=5), ONLINE)
    assert column(db_url, "SELECT last FROM my_money ORDER BY 1") == [20, 20, 30, 30]
    assert column(db_url, "SELECT sess_id FROM clr_money_clearing_history ORDER BY amount_end") == [
        None,
        None,
        2,
        2,
    ]
    assert column(db_url, "SELECT sess_id FROM clr_fut_pos_history") == [2, 2]
    assert column(db_url, "SELECT sess_id FROM plaza2_clearings") == [2]
    assert not query(db_url, "SELECT mine FROM clr_fut_sess_settl_history")
    query(db_url, "DROP INDEX my_index")
