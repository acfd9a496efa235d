"""Tables follow the exchange's schemes, and users keep their rows and their own objects."""

import re
import uuid
from decimal import Decimal

import pytest

from plaza2 import StorageError
from plaza2.replication.changes import Cleared
from tests.mirror import POS, SERVICE, TRADE, as_stored, column, eventually, plaza2, query, sync_once, syncing
from tests.storage.feed import ONLINE, feeding

MIRROR, ARCHIVE, HISTORY = (f"trade_user_deal{ending}" for ending in ("", "_archive", "_history"))


def run(db_url, fields, rows, *, below=0, resume=True, life=1, **options):
    """One run under a scheme. `rows` gives the values of each deal by its number."""
    with feeding(db_url, {"user_deal": {"id_deal": "i8", **fields}}, **options) as feed:
        sent = (feed.row(number, id_deal=number, **values) for number, values in rows.items())
        feed.send(feed.started(life, resume), *sent, ONLINE, Cleared("user_deal", below))


def begin(db_url, kind="i4", value=5, **options):
    """Deal 1 in the archive, and deal 2 in the mirror."""
    run(db_url, {"x": kind}, {1: {"x": value}, 2: {"x": value}}, below=2, **options)


def values(db_url, name="x", table=HISTORY):
    return column(db_url, f"SELECT {name} FROM {table} ORDER BY id_deal")


def execute(db_url, *statements):
    for statement in statements:
        query(db_url, statement)


def follow_remedy(db_url, message):
    execute(db_url, *re.search("`(.*);`", message)[1].split(";"))


def test_a_running_sync_adds_new_tables_and_fields(relay, sim, db_url):
    fields = [*SERVICE, ("id_deal", "i8")]
    sim.set_scheme(TRADE, {"user_deal": fields})
    sim.commit(TRADE, [("user_deal", {"id_deal": 1}), ("user_deal", {"id_deal": 2})])
    with syncing(relay, sim, db_url, "trade"):
        sim.clear_deleted(TRADE, "user_deal", 2)
        sim.set_scheme(TRADE, {"novel": fields, "user_deal": [*SERVICE, ("x", "c5"), ("id_deal", "i8")]})
        sim.commit(TRADE, [("user_deal", {"id_deal": 3, "x": "new"}), ("novel", {"id_deal": 9})])
        # The last row comes again on reopening, now with the new field.
        eventually(lambda: values(db_url) == [None, "", "new"])
        sim.clear_deleted(TRADE, "user_deal", 4)
        eventually(lambda: values(db_url, table=ARCHIVE) == [None, "", "new"])
    assert values(db_url, "id_deal", "trade_novel") == [9]


@pytest.mark.parametrize(
    ("old", "small", "new", "large", "widened"),
    [
        ("i2", -5, "i8", 2**62, -5),
        ("i4", -5, "u4", 2**32 - 1, -5),
        ("i8", -5, "u8", Decimal(2**64 - 1), Decimal(-5)),
        ("i4", -5, "d16.5", Decimal("12345678901.00001"), Decimal("-5.00000")),
        ("d5.0", Decimal(0), "d9.2", Decimal("1234567.89"), Decimal("0.00")),
        ("d5.2", Decimal("-0.50"), "d26.7", Decimal("1234567890123456789.0000001"), Decimal("-0.5000000")),
        ("d16.2", Decimal("12345678901234.50"), "d6.5", Decimal("1.00001"), Decimal("12345678901234.50000")),
        ("c2", "ЯЯ", "c30", "Я" * 30, "ЯЯ"),
    ],
)
def test_a_type_widens_everywhere_and_never_narrows_again(db_url, old, small, new, large, widened):
    begin(db_url, old, small)
    run(
        db_url,
        {"x": new},
        {3: {"x": int(large) if new == "u8" else large}, 4: {"x": int(large) if new == "u8" else large}},
        below=2,
    )
    run(db_url, {"x": old}, {5: {"x": small}}, below=4)
    # As text, so that the scale counts too.
    expected = [str(as_stored(db_url, value)) for value in (widened, widened, large, large, widened)]
    for table, part in ((HISTORY, expected), (ARCHIVE, expected[:3]), (MIRROR, expected[3:])):
        assert [str(value) for value in values(db_url, table=table)] == part


def test_a_removed_field_keeps_its_column_and_may_return(db_url):
    begin(db_url)
    run(db_url, {}, {3: {}}, below=3)
    run(db_url, {"x": "i8"}, {4: {"x": 2**40}})
    assert values(db_url) == [5, 5, None, 2**40]


def test_an_order_event_sent_again_under_a_new_scheme_shows_once(db_url):
    for life, (price, field) in enumerate((("d9.2", "gone"), ("d16.5", "come")), 1):
        with feeding(db_url, {"orders_log": {"public_order_id": "i8", "price": price, field: "i4"}}) as feed:
            row = feed.row(life, public_order_id=7, price=Decimal("1.5"), **{field: 1})
            feed.send(feed.started(life), row, ONLINE, Cleared("orders_log", 9))
    assert column(db_url, "SELECT come FROM trade_orders_log_history") == [1]


def test_an_incompatible_change_stops_only_its_stream_and_the_printed_remedy_works(sim, db_url):
    sim.set_scheme(TRADE, {"user_deal": [*SERVICE, ("id_deal", "i8"), ("x", "i4")]})
    sim.commit(TRADE, [("user_deal", {"id_deal": 1, "x": 5})])
    sync_once(sim.library, sim, db_url, "trade")
    sim.set_scheme(TRADE, {"user_deal": [*SERVICE, ("id_deal", "i8"), ("x", "c5")]})
    sim.commit(TRADE, [("user_deal", {"id_deal": 2, "x": "new"})])
    sim.commit(POS, [("position", {"xpos": 3})])
    where = ["--lib", "sim", "--connect", sim.url, "--db", db_url]
    done = plaza2("sync", *where, "--stream", "trade", "--stream", "pos", "--until-online")
    assert done.returncode == 1
    assert "field x of user_deal changed from i4 to c5" in done.stderr
    assert "Traceback" not in done.stderr
    assert (values(db_url), column(db_url, "SELECT xpos FROM pos_position")) == ([5], [3])
    [problem] = column(db_url, f"SELECT problem FROM plaza2_streams WHERE stream = '{TRADE}'")
    follow_remedy(db_url, problem)
    sync_once(sim.library, sim, db_url, "trade")
    assert (values(db_url), values(db_url, "x_old")) == (["", "new"], [5, None])


def test_the_remedy_works_twice_and_old_values_reach_the_archive(db_url):
    schema = "Back Office" if db_url.startswith("postgres") else None
    view = f'"{schema}".{HISTORY}' if schema else HISTORY
    begin(db_url, schema=schema)
    for number, kind, value in ((3, "c5", "text"), (4, "f", 0.5)):
        with pytest.raises(StorageError, match="Nothing was dropped") as caught:
            run(db_url, {"x": kind}, {}, schema=schema)
        follow_remedy(db_url, str(caught.value))
        run(db_url, {"x": kind}, {number: {"x": value}}, below=number, schema=schema)
    found = [values(db_url, name, view) for name in ("x_old", "x_old2", "x")]
    assert found == [[5, 5, None, None], [None, None, "text", None], [None, None, None, 0.5]]


def widen_and_reload(db_url):
    run(db_url, {"x": "i8"}, {})
    run(db_url, {"x": "d22.2", "y": "i4"}, {})
    run(db_url, {"x": "d22.2", "y": "i4"}, {2: {"x": 5}}, resume=False)


def test_users_objects_survive_on_sqlite(tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    begin(db_url)
    execute(
        db_url,
        "CREATE TABLE my_log (what)",
        f"ALTER TABLE {MIRROR} ADD COLUMN twice AS (x * 2)",
        f"CREATE INDEX my_index ON {MIRROR.upper()} (x + 1) WHERE x > 0",
        f"CREATE INDEX my_archive_index ON {ARCHIVE} (x)",
        f"CREATE VIEW my_view AS SELECT id_deal, x FROM {HISTORY}",
        f"CREATE VIEW my_top AS SELECT * FROM my_view JOIN {MIRROR} USING (id_deal, x)",
        f"CREATE TRIGGER my_trigger AFTER UPDATE OF x ON {MIRROR.upper()} "
        "BEGIN INSERT INTO my_log VALUES (1); END",
        f"CREATE TRIGGER my_instead INSTEAD OF DELETE ON {HISTORY.upper()} BEGIN SELECT 1; END",
    )
    objects = "SELECT name, sql FROM sqlite_master WHERE name LIKE 'my%' ORDER BY name"
    before = query(db_url, objects)
    run(db_url, {"x": "d22.2"}, {})
    assert column(db_url, "SELECT * FROM my_log") == []
    widen_and_reload(db_url)
    assert query(db_url, objects) == before
    assert query(db_url, "SELECT x, twice FROM my_top") == [{"x": "5.00", "twice": 10}]


def new_role(pg_url):
    # Roles belong to the server, which tests share.
    role = f"role_{uuid.uuid4().hex}"
    query(pg_url, f"CREATE ROLE {role} LOGIN")
    return role


def test_users_objects_survive_on_postgresql(pg_url):
    begin(pg_url)
    role = new_role(pg_url)
    execute(
        pg_url,
        f"CREATE INDEX my_index ON {MIRROR} (x) WHERE id_deal > 0",
        f"CREATE VIEW my_view WITH (security_barrier) AS SELECT id_deal, x, '%s :a' AS t FROM {HISTORY}",
        f"CREATE VIEW my_top AS SELECT v.* FROM my_view v JOIN {MIRROR} m ON m.x = v.x",
        "CREATE MATERIALIZED VIEW my_sums AS SELECT id_deal, x FROM my_top",
        "CREATE UNIQUE INDEX my_sums_index ON my_sums (id_deal)",
        f"CREATE MATERIALIZED VIEW my_morning AS SELECT id_deal FROM {MIRROR}",
        "COMMENT ON VIEW my_view IS 'it''s mine'",
        f"GRANT SELECT ON {HISTORY}, my_top TO {role} WITH GRANT OPTION",
        f"GRANT SELECT (x) ON {MIRROR}, {ARCHIVE}, my_view TO {role}",
        f"ALTER MATERIALIZED VIEW my_sums OWNER TO {role}",
        "CREATE FUNCTION my_function() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'",
        f"CREATE TRIGGER my_trigger AFTER UPDATE OF x ON {MIRROR} "
        "FOR EACH ROW EXECUTE FUNCTION my_function()",
        f"ALTER TABLE {MIRROR} DISABLE TRIGGER my_trigger",
        "CREATE TRIGGER my_instead INSTEAD OF INSERT ON my_view FOR EACH ROW EXECUTE FUNCTION my_function()",
        f"CREATE POLICY my_policy ON {MIRROR} FOR SELECT TO {role} USING (x IS NOT NULL)",
        f"CREATE RULE my_rule AS ON UPDATE TO {ARCHIVE} WHERE old.x IS NULL DO INSTEAD NOTHING",
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC",
    )
    catalogue = [
        "SELECT relname, relowner, reloptions, obj_description(oid, 'pg_class') FROM pg_class "
        "WHERE relname ~ '^(my|trade)_' ORDER BY 1",
        "SELECT * FROM information_schema.table_privileges WHERE table_schema = 'public' ORDER BY 2, 5, 6",
        "SELECT attrelid::regclass::text, attname, attacl::text FROM pg_attribute WHERE attacl IS NOT NULL "
        "ORDER BY 1, 2",
        "SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger ORDER BY 1",
        "SELECT * FROM pg_policies",
        "SELECT * FROM pg_rules WHERE schemaname = 'public'",
    ]
    before = [query(pg_url, sql) for sql in catalogue]
    widen_and_reload(pg_url)
    assert [query(pg_url, sql) for sql in catalogue] == before
    assert [str(value) for value in values(pg_url, table="my_sums")] == ["5.00", "5.00"]
    run(pg_url, {"x": "d22.2"}, {3: {}})
    run(pg_url, {"x": "d24.4"}, {})
    assert values(pg_url, "id_deal", "my_morning") == [2]


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        (f"CREATE VIEW my_view AS SELECT chr(x) FROM {HISTORY}", "my_view"),
        (f"ALTER TABLE {MIRROR} ADD my_twice bigint GENERATED ALWAYS AS (x * 2) STORED", "my_twice"),
    ],
)
def test_an_object_that_cannot_follow_is_named_and_kept(pg_url, statement, named):
    begin(pg_url)
    query(pg_url, statement)
    with pytest.raises(StorageError, match=f"{named}.*Nothing was dropped"):
        run(pg_url, {"x": "i8"}, {})
    assert values(pg_url) == [5, 5]
    assert query(
        pg_url, f"SELECT 1 FROM information_schema.columns WHERE '{named}' IN (table_name, column_name)"
    )


def test_an_ordinary_user_widens_under_anothers_view_once_given_that_role(pg_url):
    writer, analyst = new_role(pg_url), new_role(pg_url)
    query(pg_url, f"GRANT CREATE ON SCHEMA public TO {writer}, {analyst}")
    as_writer, as_analyst = (pg_url.replace("postgres@", f"{role}@") for role in (writer, analyst))
    begin(as_writer)
    query(as_writer, f"GRANT SELECT ON {HISTORY} TO {analyst}")
    query(as_analyst, f"CREATE VIEW my_view AS SELECT * FROM {HISTORY}")
    with pytest.raises(StorageError, match=r"must be owner of view my_view.*rights of that object's owner"):
        run(as_writer, {"x": "i8"}, {})
    query(pg_url, f"GRANT {analyst} TO {writer}")
    run(as_writer, {"x": "i8"}, {3: {"x": 2**40}})
    assert values(as_analyst, table="my_view") == [5, 5, 2**40]
