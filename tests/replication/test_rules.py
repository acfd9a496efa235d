import pytest

from plaza2.cgate import events
from plaza2.cgate.abi import MAX_REVISION
from plaza2.errors import Plaza2Error
from plaza2.replication.changes import Cleared, Rows, Started, WentOnline
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Checkpoint
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.records import pack
from tests.mirror import SERVICE

SCHEME = Scheme("S", (lay_out("a", SERVICE), lay_out("B", [*SERVICE, ("text", "c5")])))
BEGIN, COMMIT, OPEN = events.Begin(), events.Commit(), events.Open(SCHEME)
HELD = Checkpoint(7, {"a": 3})


def row(key, index=0, nulls=b""):
    table = SCHEME.messages[index]
    return events.StreamData(index, table, pack(table, {"replid": key, "replrev": key}), nulls)


def feed(rules, *happenings):
    """The changes that result, with each row as its replID."""
    for event in happenings:
        rules.handle(event)
    out = []
    for change in rules.take():
        out += [item.replid for item in change] if isinstance(change, Rows) else [change]
    return out


@pytest.fixture
def rules():
    opened = Replicator(HELD, claimed=True)
    assert feed(opened, OPEN) == [Started(SCHEME, 7, frozenset("a"))]
    return opened


def test_rows_come_out_only_at_their_commit(rules):
    assert feed(rules, BEGIN, row(1), COMMIT, BEGIN, row(2, 1)) == [1]
    assert feed(rules, row(3)) == []
    assert feed(rules, COMMIT) == [2, 3]


@pytest.mark.parametrize("cut", [events.Close(2), events.Rollback()])
def test_a_transaction_cut_short_is_dropped_with_its_clean_up(rules, cut):
    assert feed(rules, BEGIN, row(1), COMMIT, BEGIN, row(2), events.ClearDeleted(0, 2), row(3), cut) == [1]


def test_nothing_after_a_close_counts(rules):
    assert feed(rules, BEGIN, row(1), events.Close(2), row(2), COMMIT) == []


def test_a_clean_up_keeps_its_place_inside_a_transaction(rules):
    assert feed(rules, BEGIN, row(1), events.ClearDeleted(1, MAX_REVISION), row(2)) == []
    assert feed(rules, COMMIT) == [1, Cleared("b", MAX_REVISION), 2]


def test_a_clean_up_outside_a_transaction_counts_at_once(rules):
    assert feed(rules, events.ClearDeleted(0, 5)) == [Cleared("a", 5)]


def test_a_clean_up_of_a_table_outside_the_scheme_is_ignored(rules):
    assert feed(rules, events.ClearDeleted(2, 5)) == []


def test_online_inside_a_transaction_waits_for_the_commit_and_counts_once(rules):
    assert feed(rules, BEGIN, row(1), events.Online()) == []
    assert feed(rules, COMMIT, events.Online()) == [1, WentOnline()]


def test_rows_with_no_transaction_around_them_are_kept(rules):
    assert feed(rules, row(1), BEGIN, row(2), events.Close(2)) == [1]


def test_a_life_number_before_open_voids_nothing_until_open():
    rules = Replicator(HELD, claimed=True)
    assert feed(rules, events.LifeNum(8)) == []
    assert feed(rules, OPEN) == [Started(SCHEME, 8, frozenset())]


def test_a_new_life_drops_the_old_lifes_unfinished_rows(rules):
    happenings = BEGIN, row(1), COMMIT, BEGIN, row(2), events.LifeNum(8), row(3), COMMIT
    assert feed(rules, *happenings) == [1, Started(SCHEME, 8, frozenset()), 3]


@pytest.mark.parametrize("notice", [events.LifeNum(8, flags=1), events.LifeNum(7)])
def test_a_doubtful_life_notice_asks_for_everything_and_takes_no_more(rules, notice):
    assert feed(rules, notice, BEGIN, row(1), COMMIT) == []
    assert rules.needs_everything


def test_a_doubtful_notice_is_harmless_when_everything_was_asked_for():
    rules = Replicator(HELD, claimed=False)
    assert feed(rules, events.LifeNum(7, flags=1), OPEN) == [Started(SCHEME, 7, frozenset())]


def test_nulls_stay_with_their_row_across_batches_and_tables(rules):
    for event in (BEGIN, row(1, 1), COMMIT, BEGIN, row(2), row(3, 1, b"\0\0\0\1")):
        rules.handle(event)
    first = rules.take()
    rules.handle(COMMIT)
    _, second_table = Rows.join(first + rules.take()).by_table()
    assert [(item.replid, item.text) for item in second_table] == [(1, ""), (3, None)]


def test_a_table_without_service_fields_is_refused():
    with pytest.raises(Plaza2Error, match="bare has no integer replrev"):
        Replicator(HELD, claimed=False).handle(events.Open(Scheme("S", (lay_out("bare", SERVICE[:1]),))))
