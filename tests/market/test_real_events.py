"""One night's real `sys_events` rows of SPECTRA 9.9, through everything that reads sync events."""

import csv
import json
from datetime import datetime

import pytest

from plaza2 import Account, AggregatedBooks, OrderLogBooks, Session, SysEvent, WaitTimeout, wait_for_event
from plaza2.scheme.enums import Status
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.mirror import (
    PATIENCE,
    POS,
    TRADE,
    assert_mirrored,
    column,
    eventually,
    gateway,
    layout,
    plaza2_in_process,
    syncing,
)

AGGR, ORDLOG, REFDATA, PART = (f"FORTS_{name}_REPL" for name in ("AGGR5", "ORDLOG", "REFDATA", "PART"))
SNAPSHOTS = {ORDLOG: "FORTS_ORDBOOK_REPL", TRADE: "FORTS_USERORDERBOOK_REPL"}
CARRIERS = (TRADE, POS, REFDATA, PART, ORDLOG, AGGR)


@pytest.fixture
def night(shared, sim):
    """The rows, and an exchange with the schemes of 9.9 to send them."""
    for stream in (*CARRIERS, *SNAPSHOTS.values()):
        sim.set_scheme(stream, layout(stream, "9.9"))
    with open(shared / "data/cgate/sys-events-9.9.tsv", encoding="utf-8") as file:
        rows = [
            {key.lower(): text if key == "message" else int(text) for key, text in row.items()}
            for row in csv.DictReader(file, delimiter="\t")
        ]
    assert len(rows) == 21
    return [row | {"server_time": datetime.fromtimestamp(row["server_time"], EXCHANGE_ZONE)} for row in rows]


def send(sim, rows, streams=CARRIERS):
    for stream in streams:
        for row in rows:
            # The simulator counts revisions itself, so a deletion takes up any that the real rows skip.
            sent = sim.rows(stream, "sys_events")
            for revision in range(sent[-1]["replrev"] + 1 if sent else 1, row["replrev"]):
                sim.commit(stream, [("sys_events", {"replid": revision, "replact": revision})])
            sim.commit(stream, [("sys_events", row)])


def wait(sim, *arguments):
    return plaza2_in_process("wait", *arguments, "--lib", "sim", "--connect", sim.url)


def test_the_names_of_the_events_are_those_that_the_exchange_sends(night):
    assert {
        row["event_type"] for row in night if SysEvent(row["event_type"]).name.lower() != row["message"]
    } == {10001}


def test_sync_keeps_every_row_and_wait_finds_them_in_the_mirror(night, relay, sim, tmp_path):
    db_url = f"sqlite:///{tmp_path}/x.db"
    send(sim, night[:3], [POS])
    with syncing(relay, sim, db_url, "pos"):
        send(sim, night[3:], [POS])
        eventually(lambda: assert_mirrored(db_url, sim, POS, "sys_events"))
        for key in ("replid", "replrev", "event_id", "event_type", "message"):
            stored = column(db_url, f"SELECT {key} FROM pos_sys_events ORDER BY replid")
            assert stored == [row[key] for row in night]
        result = wait(
            sim, 10001, "--mirror", "--stream", "pos", "--db", db_url, "--timeout", PATIENCE, "--json"
        )
    assert json.loads(result.stdout)["event_id"] == night[3]["event_id"]


def test_wait_finds_the_last_event_of_each_type_and_none_that_did_not_come(night, relay, sim):
    send(sim, night)
    with Session(gateway(relay, sim)) as session:
        for kind, row in {row["event_type"]: row for row in night}.items():
            found = wait_for_event(session, kind, timeout=PATIENCE)
            assert (found.event_id, found.sess_id) == (row["event_id"], row["sess_id"])
        with pytest.raises(WaitTimeout, match="settlpricecalc_finished"):
            wait_for_event(session, "settlpricecalc_finished", timeout=0.3)
    last = night[-1]
    printed = wait(sim, "broker_recalc_finished", "--timeout", PATIENCE).stdout
    assert printed == f"broker_recalc_finished of session {last['sess_id']} (event {last['event_id']})\n"
    sim.commit(PART, [("sys_events", {"event_id": last["event_id"] + 1, "event_type": 777, "sess_id": 5})])
    assert wait(sim, 777, "--timeout", PATIENCE).stdout.startswith("sync event 777 of session 5")
    assert json.loads(wait(sim, 777, "--timeout", PATIENCE, "--json").stdout)["type"] == 777
    assert wait(sim, "no_such_event").returncode == 2


def test_wait_names_a_field_that_the_events_lack(sim):
    tables = layout(POS, "9.9")
    sim.set_scheme(POS, tables | {"sys_events": [f for f in tables["sys_events"] if f[0] != "event_id"]})
    result = wait(sim, 1, "--stream", "pos", "--timeout", PATIENCE)
    assert (result.returncode, "sys_events has no field event_id" in result.stderr) == (1, True)


def test_only_session_data_ready_ends_the_old_orders_and_the_clearing(night, relay, sim):
    def order(number, sess_id):
        values = {"isin_id": 1, "dir": 1, "price": number, "sess_id": sess_id, "xstatus": Status.LAST_REC}
        for stream, side in ((ORDLOG, "public"), (TRADE, "private")):
            values |= {f"{side}_order_id": number, f"{side}_action": 1, f"{side}_amount_rest": 1}
            sim.commit(stream, [("orders_log", values)])
        sim.commit(
            AGGR, [("orders_aggr", {"replid": 1, "isin_id": 1, "dir": 1, "price": number, "volume": 1})]
        )
        # Each stream is in order, so whoever shows this order has heard the events before it.
        session.wait(
            lambda: number in account and all(b[1].bids()[:1] == [(number, 1)] for b in (full, aggregated)),
            PATIENCE,
        )

    today = night[0]["sess_id"]
    for log, snapshot in SNAPSHOTS.items():
        info = {"publication_state": 1, "trades_rev": 0, "trades_lifenum": sim.life_number(log)}
        sim.commit(snapshot, [("info", info)])
    with Session(gateway(relay, sim)) as session:
        full, aggregated, account = OrderLogBooks(session), AggregatedBooks(session, 5), Account(session)
        session.wait(lambda: full.valid and aggregated.valid and account.valid, PATIENCE)
        sim.commit(AGGR, [("sys_events", {"replid": 99, "event_type": SysEvent.CLEARING_STARTED})])
        order(1, today - 1)
        active = [1]
        for number, row in enumerate(night, 2):
            send(sim, [row], [AGGR, *SNAPSHOTS])
            if row["event_type"] == SysEvent.SESSION_DATA_READY:
                session.wait(lambda: not full[1].bids() and not account.active_orders, PATIENCE)
                active = []
            opened = row["event_id"] >= night[2]["event_id"]
            order(number, today if opened else today - 1)
            active.append(number)
            assert [item.order_id for item in account.active_orders] == active
            assert [price for price, _ in full[1].bids()] == active[::-1]
            assert (full.valid, account.valid, aggregated.valid) == (True, True, opened)
        assert account[1].state == "expired"
