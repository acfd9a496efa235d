import struct
from decimal import Decimal

import pytest

from plaza2.errors import InputError
from plaza2.scheme.catalogue import STREAMS, command_scheme, is_partitioned, stream_scheme
from tests.sim.client import TRADE, clears, kinds, revisions


def fill(sim, count, table="a"):
    sim.commit("S", [(table, {"n": n}) for n in range(count)])


def test_every_stream_and_partition_opens_with_its_scheme(client):
    for name in STREAMS:
        assert client.listen(name)[-1].kind == "ONLINE"
        assert client.schemes[client.handle] == list(stream_scheme(name))
        assert client.listen(f"{name}_MATCH2")[-1].kind == ("ONLINE" if is_partitioned(name) else "ERROR")


def test_the_plain_name_is_partition_one_and_other_partitions_stand_apart(sim):
    sim.commit(TRADE, [("heartbeat", {})])
    assert [len(sim.rows(f"{TRADE}_MATCH{n}", "heartbeat")) for n in (1, 2)] == [1, 0]


def test_a_first_open_gives_life_then_each_table_cleared_and_sent_then_online(sim, client):
    sim.commit("S", [("b", {"n": 1}), ("a", {"n": 2})])
    events = client.listen("S")
    assert kinds(events) == "LIFENUM OPEN CLEAR BEGIN ROW COMMIT CLEAR BEGIN ROW COMMIT ONLINE"
    assert events[0].data == struct.pack("<II", sim.life_number("S"), 0)
    assert [event.message.name for event in events if event.kind == "ROW"] == ["a", "b"]
    fill(sim, 2)
    assert kinds(client.pending()) == "BEGIN ROW ROW COMMIT"


def test_a_snapshot_is_several_transactions_in_revision_order(sim, client):
    fill(sim, 250)
    sim.commit("S", [("a", {"replid": 1, "n": -1})])
    events = client.listen("S")
    assert revisions(events) == list(range(2, 252))
    assert kinds(events).count("COMMIT") == 3


def test_an_equal_life_resumes_and_a_lower_one_starts_again(sim, client):
    fill(sim, 4)
    life = sim.life_number("S")
    resumed = client.listen("S", f"lifenum={life};rev.a=2")
    assert (resumed[0].kind, revisions(resumed)) == ("OPEN", [2, 3, 4])
    again = client.listen("S", f"lifenum={life - 1};rev.a=2")
    assert (again[0].kind, revisions(again)) == ("LIFENUM", [1, 2, 3, 4])


def test_an_open_against_the_rules_fails_only_that_listener(sim, client):
    higher = f"lifenum={sim.life_number('S') + 1}"
    for settings in (higher, "rev.a=1", "mode=all", "lifenum=x", "replstate=b3BhcXVl", "replstate=я"):
        assert kinds(client.listen("S", settings)) == "ERROR"
    for target in ("NOPE", "S;tables=c", "S;tables=a,a", "S;tables=", f"{TRADE}_MATCH", f"{TRADE}_MATCH999"):
        assert kinds(client.listen(target)) == "ERROR"
    assert client.listen("S")[-1].kind == "ONLINE"


def test_chosen_tables_are_indexed_by_their_place_in_the_choice(sim, client):
    assert clears(client.listen("S;tables=b")) == [(0, 1)]
    fill(sim, 1, "a")
    sim.commit("S", [("a", {}), ("b", {"n": 7})])
    _, row, _ = client.pending()
    assert (row.message.name, row.row["n"]) == ("b", 7)
    assert sim.opens("S") == ["p2repl://S;tables=b|"]


def test_snapshot_mode_closes_itself_and_online_mode_skips_the_snapshot(sim, client):
    fill(sim, 1)
    events = client.listen("S;tables=a", "mode=snapshot")
    assert kinds(events) == "LIFENUM OPEN CLEAR BEGIN ROW COMMIT CLOSED"
    assert revisions(client.listen("S", "mode=online")) == []
    fill(sim, 1)
    assert revisions(client.pending()) == [2]


def test_a_token_resumes_at_the_last_whole_transaction(sim, client):
    fill(sim, 2)
    client.listen("S")
    sim.fail_listeners("S", mid_transaction=True)
    fill(sim, 4)
    assert kinds(client.until("ERROR")) == "BEGIN ROW ROW ROW ERROR"
    events = client.listen("S", f"replstate={client.tokens[1]}")
    assert (events[0].kind, revisions(events)) == ("OPEN", [2, 3, 4, 5, 6])


def test_a_closed_listener_gets_nothing_more(sim, client):
    client.listen("S")
    client.send(client.handle, 4)
    client.pending()
    fill(sim, 1)
    assert client.pending() == []


def test_a_deleted_row_is_zeros_but_for_its_service_fields(sim, client):
    sim.commit("S", [("a", {"replid": 9, "price": Decimal(5)}), ("a", {"replid": 9, "replact": 9, "n": 3})])
    (event,) = (event for event in client.listen("S") if event.kind == "ROW")
    assert event.data == struct.pack("<qqq", 9, 2, 9).ljust(event.message.size, b"\0")
    assert sim.rows("S", "a") == []


def test_none_sets_the_nulls_byte_except_in_a_time(sim, client):
    sim.commit("S", [("a", {"n": None, "moment": None})])
    assert [event.nulls for event in client.listen("S") if event.kind == "ROW"] == [bytes([0, 0, 0, 1, 0, 0])]
    assert sim.rows("S", "a") == [{"replid": 1, "replrev": 1, "n": None, "price": 0, "moment": None}]


@pytest.mark.parametrize("bad", [("c", {}), ("a", {"x": 1}), ("a", {"n": 2**31}), ("a", {"replact": 1})])
def test_a_commit_with_one_bad_row_stores_none(sim, bad):
    with pytest.raises(InputError):
        sim.commit("S", [("a", {"n": 1}), bad])
    assert sim.rows("S", "a") == []


def test_a_post_that_needs_a_reply_gets_the_one_its_scheme_names(client):
    publisher = client.open("p2mq://FORTS_SRV;category=FORTS_MSG;name=p", kind=3)
    assert client.read().kind == "ACTIVE"
    assert client.schemes[publisher] == list(command_scheme())
    listener = client.open("p2mqreply://;ref=p")
    assert client.read().kind == "OPEN"
    for message_id, user_id, flags, size in (
        (474, 1, 1, 128),
        (474, 2, 0, 128),
        (474, 3, 1, 5),
        (7, 4, 1, 0),
    ):
        client.send(publisher, 5, struct.pack("<III", message_id, user_id, flags) + bytes(size))
    replies = [(event.handle, event.message.id, event.number) for event in client.pending()]
    assert replies == [(listener, 179, 1), (listener, 100, 3), (listener, 100, 4)]
