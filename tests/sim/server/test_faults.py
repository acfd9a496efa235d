import struct
from datetime import datetime

import pytest

from plaza2.errors import InputError
from plaza2.scheme.catalogue import LOG_STREAMS
from plaza2.scheme.values import EXCHANGE_ZONE
from plaza2.sim import Simulator
from tests.sim.client import MAX, TRADE, clears, kinds, revisions

SERVICE = [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8")]


def fill(sim, count):
    sim.commit("S", [("a", {"n": n}) for n in range(count)])


def test_a_dropped_link_closes_the_socket_after_what_was_committed(sim, client, connect):
    client.listen("S")
    fill(sim, 1)
    sim.drop_link()
    assert kinds(client.until("EOF")) == "BEGIN ROW COMMIT EOF"
    assert connect(sim.port).state == "ACTIVE"


def test_a_router_that_is_down_refuses_while_the_reserve_serves(connect):
    with Simulator(market=False, routers=2) as sim:
        main, reserve = map(connect, sim.ports)
        sim.router_down(0)
        sim.commit(TRADE, [("heartbeat", {})])
        assert main.read().kind == "EOF"
        with pytest.raises(ConnectionRefusedError):
            connect(sim.port)
        assert revisions(reserve.listen(TRADE)) == [1]
        sim.router_up(0)
        assert revisions(connect(sim.port).listen(TRADE)) == [1]


def test_without_an_uplink_connections_wait_in_opening(sim, client, connect):
    client.listen("S")
    sim.uplink_down()
    late = connect(sim.port)
    assert (client.read().kind, late.state, kinds(late.listen("S"))) == ("OPENING", "OPENING", "ERROR")
    fill(sim, 1)
    sim.uplink_up()
    assert kinds(client.pending()) == kinds(late.pending()) == "ACTIVE"


def test_failing_or_refusing_one_stream_spares_the_others(sim, client):
    client.listen("S")
    client.listen(TRADE)
    sim.refuse("S")
    sim.fail_listeners("S")
    assert [(event.kind, event.handle) for event in client.pending()] == [("ERROR", 1)]
    assert kinds(client.listen("S")) == "ERROR"
    sim.refuse("S", False)
    assert client.listen("S")[-1].kind == "ONLINE"


def test_a_new_life_reaches_live_listeners_with_all_the_data(sim, client):
    fill(sim, 2)
    sim.commit("S", [("a", {"replid": 1, "replact": 1})])
    client.listen("S;tables=a")
    sim.new_life("S", keep_rows=True, number=5, online_again=False)
    events = client.pending()
    assert (kinds(events), revisions(events)) == ("LIFENUM CLEAR BEGIN ROW COMMIT", [1])
    sim.new_life("S", flags=1)
    events = client.pending()
    assert (kinds(events), events[0].data) == ("LIFENUM CLEAR ONLINE", struct.pack("<II", 6, 1))
    assert sim.rows("S", "a") == []


def test_clearing_keeps_the_row_at_its_revision_and_is_repeated_at_later_opens(sim, client):
    fill(sim, 3)
    client.listen("S")
    sim.clear_deleted("S", "a", 2)
    sim.clear_deleted("S", "b", 10, in_transaction=True)
    assert kinds(client.pending()) == "CLEAR BEGIN CLEAR COMMIT"
    sim.commit("S", [("b", {})])
    assert revisions(client.pending()) == [10]
    events = client.listen("S")
    assert (clears(events), revisions(events)) == ([(0, 2), (1, 10)], [2, 3, 10])


def test_the_maximal_revision_restarts_revisions_also_for_a_client_that_was_away(sim, client):
    fill(sim, 2)
    sim.clear_deleted("S", "a", MAX)
    fill(sim, 4)
    life = sim.life_number("S")
    events = client.listen("S;tables=a", f"lifenum={life};rev.a=2")
    assert (clears(events), revisions(events)) == ([(0, MAX)], [1, 2, 3, 4])
    assert revisions(client.listen("S;tables=a", f"lifenum={life};rev.a=3")) == [3, 4]


def test_the_nightly_clean_up_empties_only_the_logs(sim, client):
    fill(sim, 1)
    sim.commit(TRADE, [("user_deal", {}), ("user_deal", {})])
    client.listen(f"{TRADE};tables=user_deal")
    sim.clean_up()
    assert clears(client.pending()) == [(0, 3)]
    assert (len(sim.rows(TRADE, "user_deal")), len(sim.rows("S", "a"))) == (0, 1)


def test_a_changed_scheme_fails_listeners_and_carries_rows_over_by_name(sim, client):
    sim.commit("S", [("a", {"n": 7, "price": 3})])
    client.listen("S")
    sim.set_scheme("S", {"a": [("price", "c5"), ("n", "i8"), *reversed(SERVICE), ("new", "u1")]})
    assert kinds(client.pending()) == "ERROR"
    rows = [event.row for event in client.listen("S") if event.kind == "ROW"]
    assert rows == [{"price": "", "n": 7, "replact": 0, "replrev": 1, "replid": 1, "new": 0}]
    with pytest.raises(InputError, match="replID"):
        sim.set_scheme("S", {"a": [("n", "i4")]})


def test_quirks_give_the_other_readings(sim, client):
    fill(sim, 3)
    sim.quirks(resend_last=False)
    assert revisions(client.listen("S", f"lifenum={sim.life_number('S')};rev.a=2")) == [3]
    sim.quirks(short_payloads=True)
    assert revisions(client.listen("S", f"lifenum={sim.life_number('S')};rev.a=2")) == [2, 3]
    sizes = {event.kind: len(event.data) for event in client.listen("S")}
    assert (sizes["LIFENUM"], sizes["CLEAR"]) == (4, 12)
    sim.quirks(clear_in_transaction=True)
    assert kinds(client.listen("S")[2:]) == "BEGIN CLEAR ROW ROW ROW COMMIT BEGIN CLEAR COMMIT ONLINE"
    sim.quirks(online_in_transaction=True)
    assert kinds(client.listen("S")[2:] + client.pending()) == "CLEAR CLEAR BEGIN ROW ROW ROW ONLINE COMMIT"


def test_a_client_that_does_not_read_is_failed_and_holds_up_no_other(connect):
    with Simulator(market=False, backlog=50) as sim:
        sim.set_scheme("S", {"a": [*SERVICE, ("bulk", "b100000")]})
        slow, quick = connect(sim.port), connect(sim.port)
        slow.listen("S")
        quick.listen("S")
        for revision in range(1, 401):
            sim.commit("S", [("a", {"replid": 1})])
            assert revisions(quick.until("COMMIT")) == [revision]
        got = revisions(slow.until("ERROR"))
        assert got == list(range(1, len(got) + 1))
        assert len(got) < 350


def test_bytes_that_are_no_frames_end_only_that_connection(sim, client, connect):
    stray = connect(sim.port)
    stray.socket.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert stray.read().kind == "EOF"
    assert client.listen("S")[-1].kind == "ONLINE"


def test_a_silenced_listener_stays_open_and_a_new_one_is_served(sim, client):
    client.listen("S")
    sim.silence("S")
    fill(sim, 1)
    sim.new_life("S", keep_rows=True)
    sim.unsilence("S")
    assert (client.pending(), sim.listeners("S")) == ([], 0)
    assert (revisions(client.listen("S")), sim.listeners("S")) == ([1], 1)


def test_opens_of_a_silenced_stream_wait_until_it_speaks_again(sim, client):
    sim.silence("S", later_opens=True)
    client.open("p2repl://S")
    fill(sim, 2)
    assert client.pending() == []
    sim.unsilence("S")
    assert revisions(client.until("ONLINE")) == [1, 2]


def test_the_logs_share_a_count_of_revisions_and_sys_events_has_its_own(sim):
    with pytest.raises(InputError, match="share_revisions"):
        sim.skip_revisions(1)
    sim.share_revisions()
    sim.commit(TRADE, [("user_deal", {}), ("orders_log", {}), ("sys_events", {}), ("user_deal", {})])
    sim.skip_revisions(100)
    sim.commit("FORTS_DEALS_REPL", [("deal", {})])
    sim.commit(TRADE, [("orders_log", {})])

    def held():
        tables = ("user_deal", "orders_log", "sys_events")
        return [[row["replrev"] for row in sim.rows(TRADE, table)] for table in tables]

    assert held() == [[1, 3], [2, 105], [1]]
    sim.new_life(TRADE, keep_rows=True)
    sim.commit(TRADE, [("user_deal", {})])
    assert held() == [[1, 3, 5], [2, 4], [1]]
    sim.new_life(TRADE)
    sim.commit(TRADE, [("user_deal", {})])
    assert held() == [[1], [], []]


def test_heartbeats_come_on_request_and_by_the_clock(sim, client):
    moment = datetime(2035, 3, 5, 10, tzinfo=EXCHANGE_ZONE)
    sim.heartbeat(moment)
    for log in LOG_STREAMS:
        assert [row["server_time"] for row in sim.rows(log, "heartbeat")] == [moment]
    client.listen(TRADE)
    sim.set_heartbeats(0.001)
    while revisions(client.until("COMMIT")) < [700]:
        pass
    sim.set_heartbeats(None)
    assert len(sim.rows(TRADE, "heartbeat")) == 601
