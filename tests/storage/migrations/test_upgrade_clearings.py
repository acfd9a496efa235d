"""A database of format 1 begins to keep its clearings."""

from pathlib import Path

from tests.mirror import column, query
from tests.storage import clearing_days
from tests.storage.feed import ONLINE, feeding

ARCHIVE = "clr_money_clearing_archive"
NOTED = "INSERT INTO my_log VALUES (new.amount_end);"
ON_SQLITE = [f"CREATE TRIGGER mine AFTER INSERT ON {ARCHIVE} BEGIN {NOTED} END"]
ON_POSTGRES = [
    f"CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {NOTED} RETURN new; END'",
    f"CREATE TRIGGER mine AFTER INSERT ON {ARCHIVE} FOR EACH ROW EXECUTE FUNCTION note()",
    f"GRANT SELECT ON {ARCHIVE}, clr_money_clearing_history TO PUBLIC",
]


def test_an_archive_of_money_keeps_its_rows_and_its_users_objects(released, db_url):
    done = released.python(Path(clearing_days.__file__), db_url)
    assert done.returncode == 0, done.stderr
    for statement in (
        "CREATE INDEX my_index ON clr_money_clearing_archive (client_code)",
        "CREATE VIEW my_money (id, revision, code, first, last) AS SELECT * FROM clr_money_clearing_history",
        "CREATE TABLE clr_fut_sess_settl_history (mine integer)",
        "CREATE TABLE my_log (amount bigint)",
        *(ON_SQLITE if db_url.startswith("sqlite") else ON_POSTGRES),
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
    assert column(db_url, "SELECT amount FROM my_log") == [30, 30]
    query(db_url, "DROP INDEX my_index")
    if not db_url.startswith("sqlite"):
        granted = "SELECT table_name FROM information_schema.table_privileges WHERE grantee = 'PUBLIC'"
        assert {ARCHIVE, "clr_money_clearing_history"} <= set(column(db_url, granted))
