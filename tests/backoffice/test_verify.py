import json
import threading
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal

import pytest

from plaza2.backoffice.verification import verify as verifying
from plaza2.backoffice.verification.verify import DIFFERENT, EQUAL, NOT_KNOWN
from plaza2.cgate.abi import MAX_REVISION
from plaza2.cgate.session import Session
from plaza2.replication.stream import Stream
from plaza2.storage.database import Database
from plaza2.storage.own_tables import OwnTables
from tests.mirror import PATIENCE, POS, SERVICE, TRADE, column, gateway, plaza2, query, sync_once, syncing


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path / 'plaza2.db'}"


@pytest.fixture
def no_sync(monkeypatch):
    """Nothing is going to catch up, so there is no use in waiting."""
    monkeypatch.setattr(verifying, "STOPPED_SECONDS", 0)
    monkeypatch.setattr(verifying, "SETTLING_SECONDS", 0.01)


def verify(sim, db_url, stream, timeout=PATIENCE):
    with Session(gateway(sim.library, sim)) as session:
        return verifying.verify(session, Database(db_url), Stream.parse(stream), timeout)


def command(sim, db_url, *more):
    return plaza2("verify", "--lib", "sim", "--connect", sim.url, "--db", db_url, *more)


def kinds(found):
    return {(item.replid, item.kind) for item in found.differences}


def hold(sim, replid, quantity=1, **more):
    sim.commit(POS, [("position", {"replid": replid, "xpos": quantity, **more})])


def held(sim, db_url, count=3):
    for replid in range(1, count + 1):
        hold(sim, replid)
    sync_once(sim.library, sim, db_url, "pos")


@contextmanager
def moving_position(sim):
    done = threading.Event()

    def move():
        quantity = 2
        while not done.wait(0.05):
            hold(sim, 1, quantity := quantity + 1)

    hold(sim, 1, 2)
    thread = threading.Thread(target=move)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def after_the_snapshot(monkeypatch, event):
    """Make `event` happen once, between the exchange's snapshot and the read of the database."""
    wait, events = verifying._Verifier._await_database, [event]

    def interrupted(*arguments, **options):
        if events:
            events.pop()()
        return wait(*arguments, **options)

    monkeypatch.setattr(verifying._Verifier, "_await_database", interrupted)


def test_a_moving_position_is_equal_only_while_a_sync_keeps_up(sim, db_url, monkeypatch):
    held(sim, db_url)
    with moving_position(sim):
        with syncing(sim.library, sim, db_url, "pos"):
            assert [verify(sim, db_url, "pos").verdict for _ in range(3)] == [EQUAL] * 3
        hold(sim, 1, 0)
        monkeypatch.setattr(verifying, "STOPPED_SECONDS", 0.3)
        found = verify(sim, db_url, "pos")
    assert (found.verdict, kinds(found)) == (NOT_KNOWN, {(1, "different")})
    assert "pos_position is at revision" in found.unknown[0]


def test_a_sync_that_is_cut_off_for_a_while_is_waited_for(sim, url, monkeypatch):
    monkeypatch.setattr(verifying, "STOPPED_SECONDS", 0)
    held(sim, url)
    query(url, "UPDATE plaza2_streams SET phase = 'online'")
    hold(sim, 4)
    comeback = threading.Timer(0.5, sync_once, (sim.library, sim, url, "pos"))

    def cut():
        query(url, "UPDATE plaza2_streams SET phase = 'stopped'")
        comeback.start()

    after_the_snapshot(monkeypatch, cut)
    found = verify(sim, url, "pos")
    comeback.join()
    assert found.verdict == EQUAL


def test_the_command_exits_0_for_equal_alone(sim, url):
    held(sim, url)
    result = command(sim, url)
    assert (result.returncode, result.stdout) == (0, f"Equal to the exchange: {POS}\n")
    hold(sim, 4)
    result = command(sim, url, "--json", "--timeout", "10")
    answer = json.loads(result.stdout)
    assert (result.returncode, answer["equal"], answer["verdict"]) == (1, False, NOT_KNOWN)
    assert answer["streams"] == [POS]
    assert answer["differences"] == [
        {"table": "pos_position", "replid": 4, "kind": "missing", "fields": {"replrev": [None, 4]}}
    ]
    assert "Check that `plaza2 sync` runs" in result.stderr
    result = command(sim, url, "--timeout", "2")
    assert (result.returncode, result.stdout) == (1, "")
    assert "It is not known" in result.stderr


def test_damage_is_listed_by_row_and_field(sim, db_url, no_sync):
    held(sim, db_url)
    query(db_url, "UPDATE pos_position SET xpos = 999 WHERE replid = 1")
    query(db_url, "UPDATE pos_position SET replid = -1 WHERE replid = 2")
    found = verify(sim, db_url, "pos")
    assert (found.verdict, kinds(found)) == (DIFFERENT, {(1, "different"), (2, "missing"), (-1, "extra")})
    assert found.differences[1].fields == {"xpos": (999, 1)}


def test_damage_is_found_beside_a_row_that_moves(sim, url):
    held(sim, url)
    with moving_position(sim), syncing(sim.library, sim, url, "pos"):
        query(url, "UPDATE pos_position SET xpos = 999 WHERE replid = 2")
        found = verify(sim, url, "pos")
    assert (found.verdict, kinds(found)) == (DIFFERENT, {(2, "different")})


def test_each_kind_of_value_is_compared_exactly(sim, db_url, no_sync):
    types = {"d": "d16.5", "t": "t", "c": "c9", "f": "f", "u": "u8", "b": "b2", "n": "i4"}
    sim.set_scheme(POS, {"every": [*SERVICE, *types.items()]})
    moment = datetime(2026, 3, 2, 10, 0, 0, 5000)
    row = {"d": Decimal("-1.5"), "t": moment, "c": "счёт", "f": 0.1, "u": 2**64 - 1, "b": b"ab", "n": None}
    sim.commit(POS, [("every", row | {"n": 0})] * 6 + [("every", row), ("every", {"f": float("nan")})])
    sync_once(sim.library, sim, db_url, "pos")
    found = verify(sim, db_url, "pos")
    assert (found.verdict, found.compared) == (EQUAL, {"pos_every": 8})
    wrong = ["'NaN'", "'2026-03-02 10:00:00.005001'", "'счет'", "0.10000000001", "'1'", "NULL", "0"]
    for replid, (name, value) in enumerate(zip(types, wrong, strict=True), 1):
        query(db_url, f"UPDATE pos_every SET {name} = {value} WHERE replid = {replid}")
    assert [list(item.fields) for item in verify(sim, db_url, "pos").differences] == [[n] for n in types]


def test_all_differences_are_counted_and_only_so_many_kept(sim, url, no_sync, monkeypatch):
    monkeypatch.setattr(verifying, "MAX_DIFFERENCES", 5)
    monkeypatch.setattr("plaza2.backoffice.verification.exchange_copy.CHUNK_ROWS", 4)
    held(sim, url, 21)
    assert verify(sim, url, "pos").verdict == EQUAL
    query(url, "DELETE FROM pos_position")
    found = verify(sim, url, "pos")
    assert (found.verdict, found.difference_count, len(found.differences)) == (DIFFERENT, 21, 5)


def test_the_same_rows_of_another_life_are_not_equal(sim, url, no_sync):
    held(sim, url)
    sim.new_life(POS, keep_rows=True)
    found = verify(sim, url, "pos")
    assert (found.verdict, found.differences) == (NOT_KNOWN, [])
    assert "life number" in found.unknown[0]


@pytest.mark.parametrize("followed", [False, True])
def test_a_deletion_that_the_snapshot_does_not_show_is_compared_by_rows(sim, url, no_sync, followed):
    held(sim, url)
    hold(sim, 1, replact=1)
    if followed:
        sync_once(sim.library, sim, url, "pos")
    add = verifying.SpilledTable.add

    def without_deletions(table, rows):
        add(table, rows.select((rows.column("replact") == 0).nonzero()[0]))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(verifying.SpilledTable, "add", without_deletions)
        found = verify(sim, url, "pos")
    assert (found.verdict, kinds(found)) == ((EQUAL, set()) if followed else (DIFFERENT, {(1, "extra")}))


def test_rows_that_the_exchange_has_cleared_are_not_equal(sim, url, no_sync):
    held(sim, url)
    sim.clear_deleted(POS, "position", 3)
    found = verify(sim, url, "pos")
    assert (found.verdict, kinds(found)) == (NOT_KNOWN, {(1, "extra"), (2, "extra")})


def test_a_checkpoint_that_claims_too_much_hides_no_row(sim, url, no_sync):
    held(sim, url)
    hold(sim, 4)
    query(url, "UPDATE plaza2_tables SET revision = 100, cleared_below = 100")
    found = verify(sim, url, "pos")
    assert (found.verdict, kinds(found)) == (DIFFERENT, {(4, "missing")})


@pytest.mark.parametrize(
    ("change", "verdict", "cause"),
    [
        ("DROP TABLE pos_position", DIFFERENT, "pos_position is not in the database"),
        ("DROP TABLE pos_info", NOT_KNOWN, "pos_info is not in the database"),
        ("ALTER TABLE pos_position DROP COLUMN xpos", NOT_KNOWN, "pos_position has no column xpos"),
        ("DELETE FROM plaza2_tables WHERE name = 'pos_position'", NOT_KNOWN, "does not mirror pos_position"),
        ("DELETE FROM plaza2_tables", NOT_KNOWN, "No sync has loaded"),
    ],
)
def test_what_the_database_lacks_is_never_equal(sim, url, no_sync, change, verdict, cause):
    held(sim, url)
    query(url, change)
    found = verify(sim, url, "pos")
    assert found.verdict == verdict
    assert cause in found.unknown[0]


def test_a_stream_with_no_table_in_common_or_no_snapshot_is_not_known(sim, url, no_sync):
    held(sim, url)
    sim.set_scheme(POS, {"novel": SERVICE})
    found = verify(sim, url, "pos")
    assert (found.verdict, found.compared) == (NOT_KNOWN, {})
    sim.refuse(POS)
    assert verify(sim, url, "pos", timeout=0.3).verdict == NOT_KNOWN


def test_a_field_that_comes_during_the_comparison_is_not_passed_over(sim, url, no_sync, monkeypatch):
    sim.set_scheme(POS, {"position": [*SERVICE, ("xpos", "i8")]})
    held(sim, url)

    def grow():
        sim.set_scheme(POS, {"position": [*SERVICE, ("novel", "i8"), ("xpos", "i8")]})
        hold(sim, 4)
        sync_once(sim.library, sim, url, "pos")
        query(url, "UPDATE pos_position SET novel = 0")
        query(url, "UPDATE pos_position SET novel = 7 WHERE replid = 2")

    monkeypatch.setattr(verifying, "SETTLING_SECONDS", 1)
    after_the_snapshot(monkeypatch, grow)
    assert kinds(verify(sim, url, "pos")) == {(2, "different")}


@pytest.mark.parametrize(
    "event",
    [
        lambda sim: None,
        lambda sim: sim.clean_up(),
        lambda sim: sim.new_life(TRADE, keep_rows=True),
        lambda sim: sim.drop_link(),
        lambda sim: sim.clear_deleted(TRADE, "orders_log", MAX_REVISION),
    ],
    ids=["calm", "night", "new life", "cut", "revisions restart"],
)
def test_a_sync_that_keeps_up_is_equal_whatever_happens_meanwhile(market, url, monkeypatch, event):
    with syncing(market.library, market, url, "trade", "aggr5"):
        market.set_rate(100)
        after_the_snapshot(monkeypatch, lambda: event(market))
        found = [verify(market, url, stream) for stream in ("trade", "aggr5")]
    assert [(item.verdict, item.unknown, item.differences) for item in found] == [(EQUAL, [], [])] * 2


def test_a_format_1_database_is_verified_and_left_as_it_is(sim, url, no_sync):
    held(sim, url)
    for table in OwnTables(None).metadata.tables.values():
        for added in (item for item in table.columns if item.info.get("since", 1) > 1):
            query(url, f"ALTER TABLE {table.name} DROP COLUMN {added.name}")
    query(url, "UPDATE plaza2_meta SET value = '1' WHERE name = 'format'")
    assert command(sim, url).returncode == 0
    assert column(url, "SELECT value FROM plaza2_meta WHERE name = 'format'") == ["1"]
