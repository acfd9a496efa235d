"""Clearings, fees and terms outlive the exchange's memory."""

import pytest

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared, Rows
from plaza2.scheme import catalogue, facts
from plaza2.storage.history import clearings
from tests.mirror import column, query
from tests.storage.clearing_days import TABLES, WAYS, clearing, exchange
from tests.storage.feed import ONLINE, feeding

FEES = {"adjusted_fee": {"id_deal": "i8", "adjusted_fee_buy": "i4"}}
TERMS = {"fut_sess_contents": {"sess_id": "i4", "isin_id": "i4", "isin": "c25"}}
DATA = ("money_clearing", "fut_pos", "fut_sess_settl")


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path}/kept.db"


def rows(db_url, sql):
    return sorted(tuple(row.values()) for row in query(db_url, sql))


def changes(db_url):
    return dict(rows(db_url, "SELECT sess_id, changes FROM plaza2_clearings"))


def assert_filed(db_url, *days):
    sessions = [day["fut_sess_settl"][0]["sess_id"] for day in days]
    assert list(changes(db_url)) == sessions
    for table in DATA:
        names = list({"sess_id": ""} | TABLES[table])
        expected = [{"sess_id": n} | row for n, day in zip(sessions, days, strict=True) for row in day[table]]
        found = rows(db_url, f"SELECT {', '.join(names)} FROM clr_{table}_history")
        assert found == sorted(tuple(row[name] for name in names) for row in expected), table
    assert not query(db_url, "SELECT * FROM plaza2_notices")


def unannounced(day):
    return {table: day[table] for table in DATA}


def test_every_key_names_fields_of_its_table():
    for stream, found in facts.STREAMS.items():
        for name, filing in found.filed.items():
            fields = {
                *catalogue.stream_scheme(stream).by_name[name].by_name,
                *["sess_id"] * filing.of_clearing,
            }
            assert {*filing.key, *filing.also, filing.opening} - {""} <= fields, name


def test_each_days_clearing_is_filed_at_its_event_however_it_is_replaced(db_url):
    days = []
    with exchange(db_url) as played:
        for session, way in enumerate(("updates", *WAYS), 1):
            day = clearing(session, "AB" if session % 2 else "A")
            *steps, last = played.replace(day, way)
            for step in steps:
                played.feed.send(*step)
                played.feed.send(played.feed.started(played.life), ONLINE)
                assert len(changes(db_url)) == len(days)
            played.feed.send(*last)
            days.append(day)
    assert_filed(db_url, *days)
    assert set(changes(db_url).values()) == {0}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("way", WAYS)
def test_a_snapshot_of_half_replaced_tables_is_not_filed(sqlite_url, way, shared):
    days = [clearing(1)]
    with exchange(sqlite_url, shared) as played:
        played.play(days[0])
        for session, cut in ((2, 1), (3, 2), (4, 0)):
            day = clearing(session)
            order = (
                list(day) if session != 3 else ["fut_pos", "fut_sess_settl", "money_clearing", "sys_events"]
            )
            steps = played.replace({table: day[table] for table in order}, way)
            cut += way == "life"
            played.play_unseen(*steps[:cut])
            assert_filed(sqlite_url, *days)
            played.play_unseen(*steps[cut:])
            days.append(day)
            assert_filed(sqlite_url, *days)


def test_an_event_that_we_missed_does_not_vouch_for_the_next_days_money(sqlite_url):
    with exchange(sqlite_url) as played:
        first, second = played.replace(clearing(1), "updates"), played.replace(clearing(2), "updates")
        played.play_unseen(*first, second[0])
        played.play_unseen()
        assert_filed(sqlite_url)
        played.play_unseen(*second[1:])
    assert_filed(sqlite_url, clearing(2))


def test_a_last_row_that_a_reopening_sends_again_is_not_the_next_days_money(sqlite_url):
    with exchange(sqlite_url) as played:
        first, second = (played.replace(clearing(session), "updates") for session in (1, 2))
        played.play_unseen(*first)
        played.play_unseen(first[0][-1:], *second[1:3])
    assert_filed(sqlite_url, clearing(1))


def test_two_clearings_in_one_batch_are_both_filed(sqlite_url):
    with exchange(sqlite_url) as played:
        parts = [part for n in (1, 2, 3) for step in played.replace(clearing(n), "updates") for part in step]
        whole = Rows.join(parts[:-3])
        played.feed.send(Rows(whole.scheme, whole.data, whole.tables, {}, range(1, len(whole) + 1)))
    assert_filed(sqlite_url, clearing(1), clearing(2))


@pytest.mark.parametrize("announced", [True, False])
def test_a_correction_replaces_the_clearing_and_a_repeat_changes_nothing(db_url, announced):
    corrected = clearing(1, "A", more=5)
    with exchange(db_url) as played:
        played.play(clearing(1))
        played.play(clearing(1), "life")
        assert changes(db_url) == {1: 0}
        played.play_unseen(*played.replace(corrected if announced else unannounced(corrected), "updates"))
        played.play_unseen(*played.replace({table: [] for table in TABLES}, "deletes"))
        played.play(clearing(2))
    assert_filed(db_url, corrected, clearing(2))
    assert changes(db_url) == {1: 1, 2: 0}


@pytest.mark.parametrize("way", WAYS)
def test_clearings_are_kept_where_no_event_ever_comes(sqlite_url, way):
    with exchange(sqlite_url) as played:
        played.play_unseen(*played.replace(unannounced(clearing(1)), "updates"))
        for session in (2, 3):
            played.play(unannounced(clearing(session)), way)
    assert_filed(sqlite_url, *map(clearing, (1, 2, 3)))


def test_a_clearing_whose_event_is_missing_is_filed_once_it_stands_still(sqlite_url, monkeypatch):
    with exchange(sqlite_url) as played:
        played.play(clearing(1))
        played.play(unannounced(clearing(2)))
        played.feed.send(played.feed.started(), ONLINE)
        assert_filed(sqlite_url, clearing(1))
        monkeypatch.setattr(clearings, "QUIET_SECONDS", 0)
        played.feed.send(played.feed.started(), ONLINE)
    assert_filed(sqlite_url, clearing(1), clearing(2))


def test_money_that_passed_for_a_correction_goes_to_its_own_day(db_url):
    second = clearing(2) | {"money_clearing": clearing(1, more=7)["money_clearing"]}
    with exchange(db_url) as played:
        played.play(clearing(1))
        money, *rest = played.replace(second, "updates")
        played.play_unseen(money)
        played.play_unseen(*rest)
    assert_filed(db_url, clearing(1), second)


def test_money_that_is_synced_alone_is_kept_with_no_session(db_url):
    with exchange(db_url, tables={"money_clearing": TABLES["money_clearing"]}) as played:
        for session in (1, 1, 2):
            played.play({"money_clearing": clearing(session, "A")["money_clearing"]})
    found = query(db_url, "SELECT sess_id, amount_end FROM clr_money_clearing_history ORDER BY 2")
    assert [tuple(row.values()) for row in found] == [(None, 20), (None, 30)]
    assert not changes(db_url)


def test_the_latest_fee_of_each_deal_outlives_clean_ups_deletes_and_lives(db_url):
    with feeding(db_url, FEES, "FORTS_FEE_REPL_MATCH2") as feed:
        feed.send(feed.started(), ONLINE, feed.row(1, id_deal=1), feed.row(2, id_deal=2, adjusted_fee_buy=1))
        feed.send(
            feed.row(3, 2, id_deal=2, adjusted_fee_buy=2), feed.row(4, id_deal=3), feed.row(5, 4, replact=1)
        )
        feed.send(feed.started(), Cleared("adjusted_fee", 9), ONLINE, feed.row(9, id_deal=4))
        feed.send(Cleared("adjusted_fee", MAX_REVISION), feed.row(1, id_deal=5))
        feed.send(feed.started(2), feed.row(1, id_deal=1, adjusted_fee_buy=7), ONLINE)
        feed.send(feed.started(2, resume=False), feed.row(2, id_deal=6), ONLINE)
    found = rows(db_url, "SELECT id_deal, adjusted_fee_buy FROM fee_match2_adjusted_fee_history")
    assert found == [(1, 7), (2, 2), (3, 0), (4, 0), (5, 0), (6, 0)]
    assert not query(db_url, "SELECT * FROM plaza2_notices")


def test_terms_outlive_a_reused_replid_and_are_filed_when_the_archive_is_turned_on(db_url):
    name = "refdata_fut_sess_contents"
    with feeding(db_url, TERMS, "FORTS_REFDATA_REPL", {name: False}) as feed:
        feed.send(feed.started(), ONLINE, feed.row(1, sess_id=1, isin_id=1, isin="first"))
        with feed.backend.transaction():
            assert not feed.backend.column_names(f"{name}_history")
    with feeding(db_url, TERMS, "FORTS_REFDATA_REPL", {name: True}) as feed:
        terms = [(2, 1, "draft"), (2, 1, "second"), (2, 9, "third")]
        sent = [feed.row(n, 1, sess_id=s, isin_id=i, isin=text) for n, (s, i, text) in enumerate(terms, 2)]
        feed.send(feed.started(), ONLINE, *sent, feed.row(5, 1, replact=1))
    assert column(db_url, f"SELECT isin FROM {name}_history ORDER BY sess_id, isin_id") == [
        "first",
        "second",
        "third",
    ]
