"""Databases that the first release wrote open whole in today's format."""

import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from plaza2 import StorageError
from plaza2.storage.database import Database
from plaza2.storage.migrations import upgrade as upgrading
from tests.mirror import column, query
from tests.storage import lives

# A story, then the history under format 1, the history after the upgrade, and the deals taken back.
STORIES = {
    "an earlier day comes back": ("life 1; 2 10 1 2; life 2; 5 11 3", [3], [1, 2, 3], []),
    "the day of the new life is replaced": (
        "life 1; 2 10 1; 5 11 2 3 4; life 2; 5 11 2 3", [2, 3], [1, 2, 3], [4]
    ),
    "three lives": ("life 1; 2 10 1 2; life 2; 5 11 3 4; life 3; 5 11 3", [3], [1, 2, 3], [4]),
    "numbers go down": ("life 9; 2 10 1 2; life 4; 5 11 3 4; life 2; 5 11 3", [3], [1, 2, 3], [4]),
    "a number comes again": ("life 1; 2 10 1; life 2; 5 11 2 3; life 1; 5 11 2", [2], [1, 2], [3]),
    "a life with no rows": ("life 1; 2 10 1; 5 11 2 3; life 2; life 3; 5 11 2", [2], [1, 2], [3]),
    "the next life's first day has expired": (
        "life 1; 2 10 1; 5 11 2 3; life 2; 5 11 2; night; 6 12 4", [2, 4], [1, 2, 4], [3]
    ),
    "an earlier session of the same day stays": ("life 1; 5 10 1; 5 11 2; life 2; 5 11 3", [3], [1, 3], [2]),
    "no moments": ("life 1; - 10 1; - 11 2 3; life 2; - 11 2", [2], [1, 2], [3]),
    "a reload no longer had one": ("life 1; 2 10 1 2; reload; 2 10 1; online", [1], [1], [2]),
    "a reload and then a new life": (
        "life 1; 2 10 1 2; reload; 2 10 1; online; life 2; 5 11 3", [3], [1, 3], [2]
    ),
    "nights alone": ("life 1; 2 10 1; night; 3 11 2", [1, 2], [1, 2], []),
    "the last life has no rows yet": ("life 1; 2 10 1; 5 11 2 3; life 2", [], [1, 2, 3], []),
}  # fmt: skip
USUAL = STORIES["the day of the new life is replaced"][0]


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def written(request, released, tmp_path_factory):
    """Gives a database in which the first release has lived through a story. One process writes them all."""
    folder, numbers = tmp_path_factory.mktemp("format_1"), itertools.count()
    postgres = request.param == "postgresql" and request.getfixturevalue("postgres")
    stories = [story for story, *_ in STORIES.values()]
    urls = {
        story: postgres.new_database() if postgres else f"sqlite:///{folder}/{next(numbers)}.db"
        for story in stories
    }
    done = released.python(Path(lives.__file__), json.dumps([(url, story) for story, url in urls.items()]))
    assert done.returncode == 0, done.stderr

    def copy(story=USUAL):
        if not postgres:
            query(urls[story], f"VACUUM INTO '{(path := folder / f'{next(numbers)}.db')}'")
            return f"sqlite:///{path}"
        server, name = urls[story].rsplit("/", 1)
        query(f"{server}/postgres", f"CREATE DATABASE {(new := f'{name}_{next(numbers)}')} TEMPLATE {name}")
        return f"{server}/{new}"

    return copy


only_sqlite = pytest.mark.parametrize("written", ["sqlite"], indirect=True)
only_postgres = pytest.mark.parametrize("written", ["postgresql"], indirect=True)


def upgrade(db_url):
    with closing(Database(db_url).connect()) as backend, backend.transaction():
        upgrading.upgrade(backend)


def history(db_url):
    return column(db_url, "SELECT id_deal FROM trade_user_deal_history ORDER BY id_deal")


def format_of(db_url):
    return column(db_url, "SELECT value FROM plaza2_meta WHERE name = 'format'")[0]


def shape(db_url):
    """The columns of each table and view."""
    sql = "SELECT m.name AS t, c.name, c.type FROM sqlite_master m, pragma_table_info(m.name) c ORDER BY 1, 2"
    if not db_url.startswith("sqlite"):
        sql = (
            "SELECT table_name AS t, column_name, data_type FROM information_schema.columns "
            "WHERE table_schema = 'public' ORDER BY 1, 2"
        )
    return query(db_url, sql)


def contents(db_url):
    tables = {row["t"] for row in shape(db_url)}
    return shape(db_url), {name: sorted(map(repr, query(db_url, f"SELECT * FROM {name}"))) for name in tables}


@pytest.mark.parametrize("name", STORIES)
def test_days_that_a_new_life_hid_come_back_and_deals_taken_back_do_not(written, name):
    story, before, after, taken_back = STORIES[name]
    db_url = written(story)
    archived = column(db_url, "SELECT id_deal FROM trade_user_deal_archive ORDER BY archive_id")
    assert (format_of(db_url), history(db_url)) == ("1", before)
    upgrade(db_url)
    assert (format_of(db_url), history(db_url)) == ("4", after)
    assert column(db_url, "SELECT id_deal FROM trade_user_deal_archive ORDER BY archive_id") == archived
    notices = query(db_url, "SELECT * FROM plaza2_notices")
    assert [(n["kind"], bool(n["acknowledged_at"])) for n in notices] == [("taken_back", True)] * len(
        taken_back
    )
    assert all(str(deal) in notice["detail"] for deal, notice in zip(taken_back, notices, strict=True))


def test_a_life_that_had_no_rows_at_the_upgrade_replaces_its_day_when_they_come(written):
    db_url = written(STORIES["the last life has no rows yet"][0])
    lives.tell(db_url, "life 2; 5 11 2")
    assert history(db_url) == [1, 2]
    assert column(db_url, "SELECT kind FROM plaza2_notices WHERE acknowledged_at IS NULL") == ["taken_back"]


def test_an_upgraded_database_has_the_columns_of_a_new_one(written, request, tmp_path):
    db_url = written()
    new = f"sqlite:///{tmp_path}/new.db" if db_url.startswith("sqlite") else request.getfixturevalue("pg_url")
    for url in (db_url, new):
        lives.tell(url, "life 2")
    assert shape(db_url) == shape(new)


def test_old_notices_are_acknowledged_and_nothing_counts_as_proven(written):
    db_url = written()
    query(db_url, "INSERT INTO plaza2_notices VALUES (900, '2035-03-02 10:00:00', 's', 't', 'gap', 'old')")
    upgrade(db_url)
    assert column(db_url, "SELECT detail FROM plaza2_notices WHERE id = 900 AND acknowledged_at IS NOT NULL")
    assert column(db_url, "SELECT complete_to FROM plaza2_streams") == [None]
    unknown = query(db_url, "SELECT row_count, row_checksum, proven_revision, complete_to FROM plaza2_tables")
    assert [set(row.values()) for row in unknown] == [{None}]


def test_a_second_upgrade_changes_nothing(written):
    upgrade(db_url := written())
    before = contents(db_url)
    upgrade(db_url)
    assert contents(db_url) == before


def test_upgrades_that_begin_together_happen_once(written):
    db_url, together = written(), threading.Barrier(3)
    [writer] = column(db_url, "SELECT writer FROM plaza2_streams")

    def run(_):
        together.wait()
        upgrade(db_url)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, range(3)))
    assert column(db_url, "SELECT writer FROM plaza2_streams") == [(writer << 32) + 2]
    assert column(db_url, "SELECT kind FROM plaza2_notices") == ["taken_back"]


def test_a_failure_at_the_last_step_leaves_format_1_as_it_was(written):
    db_url = written()
    if db_url.startswith("sqlite"):
        query(db_url, "CREATE TRIGGER no BEFORE UPDATE ON plaza2_meta BEGIN SELECT raise(ABORT, 'veto'); END")
    else:
        query(db_url, "ALTER TABLE plaza2_meta ADD CONSTRAINT veto CHECK (value != '4')")
    before = contents(db_url)
    with closing(Database(db_url).connect()) as backend:
        with pytest.raises(Exception, match="veto"), backend.transaction():
            upgrading.upgrade(backend)
        assert backend.own_tables.format == 1
    assert contents(db_url) == before


VIEWS = {
    "of_history": "AS SELECT * FROM trade_user_deal_history WHERE id_deal = 2",
    "listed": "(a, b, c, d, e, f) /* as is */ AS SELECT * FROM plaza2_notices",
    "starred": "AS SELECT * FROM trade_user_deal_archive",
    "over_starred": "(a, b, c, d, e, f, g, h, i) AS SELECT * FROM starred -- the archive",
    "on_top": "AS SELECT a FROM over_starred",
    "united": "AS SELECT name, revision FROM (SELECT * FROM plaza2_tables "
    "UNION ALL SELECT 'a', 'b', 'c', 'd', true, 1, 2, 3) t",
    "joined": "AS SELECT DISTINCT lifenum FROM plaza2_streams LEFT JOIN plaza2_notices USING (stream)",
}


def test_users_views_give_what_they_gave_although_our_tables_gain_columns(written):
    db_url = written(STORIES["nights alone"][0])
    query(db_url, "INSERT INTO plaza2_notices VALUES (900, '2035-03-02 10:00:00', 's', 't', 'gap', 'old')")
    for name, text in VIEWS.items():
        query(db_url, f"CREATE VIEW {name} {text}")
    before = {name: query(db_url, f"SELECT * FROM {name}") for name in VIEWS if name != "starred"}
    assert all(before.values())
    upgrade(db_url)
    assert {name: query(db_url, f"SELECT * FROM {name}") for name in before} == before


@only_sqlite
def test_sqlite_keeps_the_text_of_indexes_triggers_and_views_that_still_work(written):
    db_url = written()
    statements = [
        "CREATE INDEX mine_a ON trade_user_deal_archive (sess_id + 1)",
        "CREATE VIEW mine_b AS SELECT * FROM trade_user_deal_archive",
        "CREATE TRIGGER mine_c INSTEAD OF DELETE ON trade_user_deal_history BEGIN SELECT 1; END",
        "CREATE TRIGGER mine_d INSTEAD OF DELETE ON listed BEGIN SELECT 1; END",
        "CREATE VIEW mine_e AS SELECT * FROM broken_long_ago",
    ]
    for statement in (f"CREATE VIEW listed {VIEWS['listed']}", *statements):
        query(db_url, statement)
    upgrade(db_url)
    assert column(db_url, "SELECT sql FROM sqlite_master WHERE name LIKE 'mine%' ORDER BY name") == statements


@only_sqlite
def test_a_view_that_cannot_be_kept_stops_the_upgrade_by_name(written):
    db_url = written()
    query(db_url, "CREATE VIEW mine (a, b, c, d, e, f) AS SELECT * FROM main.plaza2_notices")
    before = contents(db_url)
    with pytest.raises(StorageError, match="The view mine would stop working"):
        upgrade(db_url)
    assert contents(db_url) == before


@only_postgres
def test_postgres_keeps_indexes_grants_and_materialized_views(written):
    db_url = written()
    query(db_url, "CREATE INDEX mine ON trade_user_deal_archive (sess_id)")
    query(db_url, "CREATE MATERIALIZED VIEW kept AS SELECT id_deal FROM trade_user_deal_history")
    query(db_url, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO pg_monitor")
    sql = "SELECT oid, relname, relacl::text FROM pg_class WHERE relnamespace = 'public'::regnamespace"
    before = query(db_url, sql)
    upgrade(db_url)
    after = query(db_url, sql)
    assert [row for row in before if row not in after] == []
    query(db_url, "REFRESH MATERIALIZED VIEW kept")
    assert column(db_url, "SELECT id_deal FROM kept ORDER BY 1") == [1, 2, 3]


VIEW_GONE = "DROP VIEW trade_user_deal_history"


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        (["UPDATE plaza2_tables SET archived = false"], [1, 2, 3]),
        ([VIEW_GONE], [1, 2, 3]),
        ([VIEW_GONE, "DROP TABLE trade_user_deal_archive"], [2, 3]),
        ([VIEW_GONE, "DROP TABLE trade_user_deal"], [1, 2, 3]),
        (["ALTER TABLE trade_user_deal_archive ADD COLUMN mine text"], [1, 2, 3]),
        ([VIEW_GONE, "ALTER TABLE trade_user_deal_archive DROP COLUMN moment"], [1, 2, 3]),
        (
            [f"ALTER TABLE trade_user_deal{t} RENAME moment TO moment_old" for t in ("", "_archive")],
            [1, 2, 3],
        ),
    ],
    ids=["archive off", "no view", "no archive", "no mirror", "added", "dropped", "renamed"],
)
def test_tables_that_a_user_has_changed_are_upgraded_and_synced_again(written, statements, expected):
    db_url = written()
    for statement in statements:
        query(db_url, statement)
    lives.tell(db_url, "life 2; 5 11 2 3")
    assert (format_of(db_url), history(db_url)) == ("4", expected)


def test_a_users_own_table_and_view_under_our_names_are_left_alone(written):
    db_url = written()
    for statement in (
        "UPDATE plaza2_tables SET archived = false",
        VIEW_GONE,
        "DROP TABLE trade_user_deal_archive",
        "CREATE TABLE trade_user_deal_archive AS SELECT 7 AS id_deal",
        "CREATE VIEW trade_user_deal_history AS SELECT 8 AS id_deal",
    ):
        query(db_url, statement)
    upgrade(db_url)
    assert (query(db_url, "SELECT * FROM trade_user_deal_archive"), history(db_url)) == (
        [{"id_deal": 7}],
        [8],
    )
