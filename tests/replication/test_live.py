"""Every live object is valid, troubled and closed in the same way."""

import asyncio
import copy
import json
import time

import pytest

import plaza2
from plaza2 import ProblemKind, Session, WaitTimeout
from plaza2.replication import proof
from tests.faults.parts import deals
from tests.mirror import POS, TRADE, eventually, gateway

# How each is made, and a stream that it cannot do without.
OBJECTS = {
    "tables": (lambda session: plaza2.LiveTables(session, "pos"), POS),
    "transactions": (lambda session: plaza2.transactions(session, "pos"), POS),
    "instruments": (plaza2.Instruments, "FORTS_REFDATA_REPL"),
    "aggregated": (plaza2.AggregatedBooks, "FORTS_AGGR50_REPL"),
    "order log": (plaza2.OrderLogBooks, "FORTS_ORDLOG_REPL"),
    "positions": (plaza2.Positions, POS),
    "account": (plaza2.Account, TRADE),
}
every_object = pytest.mark.parametrize(("make", "stream"), OBJECTS.values(), ids=OBJECTS)


@every_object
def test_a_lost_link_makes_it_invalid_with_a_kind_of_problem_until_it_is_back(relay, market, make, stream):
    market.publish_snapshots()
    with Session(gateway(relay, market)) as session:
        with make(session) as live:
            assert isinstance(live.wait_valid(30), plaza2.Live)
            assert (live.valid, live.online, live.problem, live.failure) == (True, True, None, None)
            market.refuse(stream)
            market.silence(stream, fail_after=0.1)
            session.wait(lambda: live.problem and live.problem.kind is ProblemKind.REFUSED, 30)
            assert stream in live.problem
            assert not live.valid
            market.refuse(stream, False)
            session.wait(lambda: live.valid and not live.problem, 30)
        assert (live.closed, live.valid) == (True, False)
        session.wait(lambda: not market.listeners(stream), 30)


@every_object
def test_a_coroutine_waits_for_it_and_closes_it(relay, market, make, stream):
    async def main():
        async with Session(gateway(relay, market)) as session, make(session) as live:
            assert (await live.until_valid(30)).valid
        return live

    market.publish_snapshots()
    assert asyncio.run(main()).closed


def test_a_problem_is_still_a_text():
    problem = plaza2.Problem(ProblemKind.SILENT, "It is silent.")
    assert (problem, json.dumps(problem)) == ("It is silent.", '"It is silent."')
    assert copy.deepcopy(problem).kind is ProblemKind.SILENT


def test_a_quiet_book_is_not_loaded_again(relay, market, monkeypatch):
    monkeypatch.setattr(proof, "PING_SECONDS", 0.5)
    monkeypatch.setattr(proof, "COMMIT_SECONDS", 1)
    monkeypatch.setattr("plaza2.market.books.DEFAULT_MAX_AGE", 3)
    with Session(gateway(relay, market)) as session:
        books, until = plaza2.AggregatedBooks(session).wait_valid(30), time.monotonic() + 4
        session.wait(lambda: time.monotonic() > until)
        books.wait_valid(30)
    assert len(market.opens("FORTS_AGGR50_REPL")) == 1


def test_the_reopening_of_a_quiet_log_and_its_heartbeats_do_not_show(relay, sim, monkeypatch):
    monkeypatch.setattr(proof, "FIRST_SILENCE_SECONDS", 0.1)
    sim.commit(TRADE, deals(1))
    with Session(gateway(relay, sim)) as session:
        tables = plaza2.LiveTables(session, "trade:user_deal").wait_valid(30)
        found = plaza2.transactions(session, "trade:user_deal", timeout=30)
        while not next(found).online:
            pass
        sim.heartbeat()
        session.wait(lambda: len(sim.opens(TRADE)) > 6, 30)
        assert (list(tables), tables.valid) == (["user_deal"], True)
        sim.silence(TRADE, fail_after=None)
        sim.commit(TRADE, deals(2))
        session.wait(lambda: len(tables["user_deal"]) == 2 and not sim.listeners(TRADE) < 2, 30)
        transaction = next(found)
        assert ([row.id_deal for row in transaction.rows], transaction.online) == ([2], True)


def test_transactions_come_to_a_coroutine_too(relay, sim):
    async def main():
        async with Session(gateway(relay, sim)) as session:
            found = plaza2.transactions(session, "trade:user_deal", until_online=True, timeout=30)
            return [row.id_deal async for transaction in found for row in transaction.rows]

    sim.commit(TRADE, deals(1, 2))
    assert asyncio.run(main()) == [1, 2]


def test_a_loop_that_is_left_gives_its_subscription_back_and_the_21st_is_refused(relay, sim):
    with Session(gateway(relay, sim)) as session:
        for _ in range(25):
            for _ in plaza2.transactions(session, "pos", timeout=30):
                break
        held = [plaza2.LiveTables(session, "pos").wait_valid(30) for _ in range(20)]
        extra = plaza2.LiveTables(session, "pos")
        session.wait(lambda: extra.problem, 30)
        assert extra.problem.kind is ProblemKind.REFUSED
        held.pop().close()
        extra.wait_valid(30)


def test_transactions_hold_a_subscription_only_from_the_first_wait_to_an_exception(relay, sim):
    with Session(gateway(relay, sim)).start() as session:
        plaza2.LiveTables(session, "pos").wait_valid(10)
        found = plaza2.transactions(session, "trade", timeout=0.5)
        time.sleep(0.2)
        assert sim.opens(TRADE) == []
        with pytest.raises(WaitTimeout):
            list(found)
        eventually(lambda: sim.opens(TRADE) and not sim.listeners(TRADE))
