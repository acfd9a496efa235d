"""Each verdict of `doctor --observe`, against a simulator that behaves each way."""

import json
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest

from plaza2.cli.commands.doctor import _conclusions
from plaza2.operations.observation import observer, verdicts
from plaza2.operations.observation.assumptions import ASSUMPTIONS
from plaza2.operations.observation.report import judged
from plaza2.replication.stream import parse_streams
from plaza2.scheme import catalogue
from plaza2.scheme.ini import read_schemes
from plaza2.sim import Simulator
from tests.mirror import POS, TRADE, layout

ROOT = Path(__file__).parents[2]
VM, MOSCOW = "FORTS_VM_REPL", timezone(timedelta(hours=3))
SEEN = [item.key for item in ASSUMPTIONS if item.judge]


@pytest.fixture(autouse=True)
def short_patience(monkeypatch):
    monkeypatch.setattr(observer, "LAG_SECONDS", 0.2)
    monkeypatch.setattr(verdicts, "NIGHT_SILENCE_SECONDS", 1.5)
    monkeypatch.setattr("plaza2.operations.observation.sightings.NIGHT_HOURS", ())
    monkeypatch.setattr("plaza2.operations.observation.sightings.DAY_HOURS", range(24))


@pytest.fixture
def exchange():
    with Simulator(spectra="9.9") as sim:
        sim.step(60)
        sim.start_day()
        yield sim


def watch(sim, live=lambda sim: None, until=lambda found: True):
    """The verdicts by key, once `until` holds of them. `live` acts when the streams are online."""
    made, acted, make = [], [], observer.Sightings

    def found():
        return {item.key: item.verdict for item in judged(made).assumptions}

    def stopped():
        if not acted and all(each.counts["ONLINE"] for each in made):
            acted.append(live(sim))
        return bool(acted) and until(found())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(observer, "Sightings", lambda name: made.append(make(name)) or made[-1])
        observer.observe(sim.gateway, parse_streams(["trade", "pos", "vm"]), 30, stopped)
    return found()


def now():
    return datetime.now(UTC).replace(microsecond=0)


def trade(sim):
    sim.step(150)
    sim.commit(POS, [("position", {"replid": 900, "client_code": None})])
    sim.commit(POS, [("position", {"replid": 900, "replact": 900})])
    sim.set_heartbeats(0.05)


def beats(late):
    def live(sim):
        for _ in range(3):
            sim.heartbeat(now() - late)

    return live


def breaking(name):
    return lambda sim: sim.break_assumption(name), trade


def order_row(**values):
    return "orders_log", {"isin_id": 4242, "moment": now(), **values}


def with_another_type(sim):
    tables = layout(TRADE, "9.9")
    name, key = next(
        (table, key)
        for table in tables
        for key, guessed in catalogue.presumed(TRADE, table, "9.9").items()
        if "type" in guessed
    )
    tables[name] = [(field, "c9" if field.lower() == key else kind) for field, kind in tables[name]]
    sim.set_scheme(TRADE, tables)


def nothing(sim):
    pass


def falling_events(sim):
    sim.commit(
        TRADE,
        [("sys_events", {"event_id": 900 - n, "server_time": now() + timedelta(hours=n)}) for n in (1, 2)],
    )


OTHER_WAY = {
    "resume_whole": breaking("resume_whole"),
    "snapshot_order": breaking("snapshot_order"),
    "nulls": breaking("nulls"),
    "plain_name": breaking("plain_name"),
    "transactions": breaking("transactions"),
    "blank_deleted": breaking("blank_deleted"),
    "clean_text": breaking("clean_text"),
    "zone": (nothing, beats(timedelta(hours=3))),
    "rising_numbers": (falling_events, nothing),
    "resume_at": (lambda sim: sim.quirks(resend_last=False), nothing),
    "delay": (
        nothing,
        lambda sim: (
            sim.set_heartbeats(0.05),
            sim.commit(TRADE, [order_row(moment=now() - timedelta(seconds=5))]),
        ),
    ),
    "lifenum": (nothing, lambda sim: sim.new_life(POS, flags=1)),
    "online": (lambda sim: sim.quirks(online_in_transaction=True), nothing),
    "cleardeleted": (lambda sim: sim.quirks(clear_in_transaction=True), nothing),
    "moves": (
        nothing,
        lambda sim: sim.commit(TRADE, [order_row(), order_row(private_action=1, xstatus=1 << 20)]),
    ),
    "margins": (lambda sim: sim.commit(VM, [("fut_vm", {"sess_id": n}) for n in (1, 2)]), nothing),
    "presumed_fields": (with_another_type, nothing),
}


def test_an_ordinary_day_confirms_everything_that_it_shows_and_sends_no_command(exchange):
    expected = dict.fromkeys(SEEN, "confirmed") | {"night": "not seen"}
    assert watch(exchange, trade, expected.__eq__) == expected
    assert exchange.commands() == []


def test_an_exchange_that_sends_nothing_confirms_nothing_about_rows():
    with Simulator(market=False) as sim:
        found = watch(sim)
    assert {key for key, word in found.items() if word != "not seen"} == {"lifenum", "online", "cleardeleted"}


@pytest.mark.parametrize("key", OTHER_WAY)
def test_an_exchange_that_behaves_the_other_way_refutes_the_assumption(key, exchange):
    before, live = OTHER_WAY[key]
    before(exchange)
    assert watch(exchange, live, lambda found: found[key] == "refuted")[key] == "refuted"


def test_tables_that_count_separately_refute_the_shared_revisions_and_the_days_start():
    with Simulator(market=False) as sim:
        sim.commit(TRADE, [(table, {}) for table in ("orders_log", "user_deal") for _ in range(3)])
        sim.commit(POS, [("info", {"trades_rev": 2, "trades_lifenum": sim.life_number(TRADE)})])
        found = watch(sim)
    assert (found["shared_revisions"], found["day_start"]) == ("refuted", "refuted")


@pytest.mark.parametrize(("period", "word"), [(0.05, "confirmed"), (None, "refuted")])
def test_heartbeats_at_night_are_judged_only_at_night(period, word, exchange, monkeypatch):
    monkeypatch.setattr("plaza2.operations.observation.sightings.NIGHT_HOURS", range(24))
    monkeypatch.setattr("plaza2.operations.observation.sightings.DAY_HOURS", ())
    exchange.set_heartbeats(period)
    found = watch(exchange, until=lambda found: found["night"] == word)
    assert (found["night"], found["heartbeats"]) == (word, "not seen")


@pytest.mark.parametrize("period", [2, None])
def test_rare_heartbeats_or_none_by_day_refute_their_period(period, exchange, monkeypatch):
    monkeypatch.setattr(verdicts, "FIRST_SILENCE_SECONDS", 1.0)
    exchange.set_heartbeats(period)
    assert watch(exchange, until=lambda found: found["heartbeats"] == "refuted")["heartbeats"] == "refuted"


def test_a_stream_that_is_late_as_a_whole_does_not_confirm_prompt_rows(exchange):
    def live(sim):
        sim.commit(TRADE, [order_row(moment=now() - timedelta(seconds=4))])
        beats(timedelta(seconds=4))(sim)

    assert watch(exchange, live, lambda found: found["heartbeats"] == "confirmed")["delay"] == "not seen"


def test_a_log_with_chosen_tables_still_shows_the_clock_and_a_lost_router_is_reported(exchange):
    exchange.set_heartbeats(0.05)
    made, make = [], observer.Sightings

    def stopped():
        if made[0].clock.seconds is not None and made[0].online_seconds > 0.2 and made[0].online:
            exchange.router_down()
        return bool(made[0].counts["interruptions"])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(observer, "Sightings", lambda name: made.append(make(name)) or made[-1])
        report = judged(observer.observe(exchange.gateway, parse_streams("trade:user_deal"), 30, stopped))
    clock, stream = _conclusions(report)
    assert (clock.status != "skipped", stream.status, "interrupted" in stream.detail) == (
        True,
        "warning",
        True,
    )


def test_a_clock_that_is_minutes_off_is_not_taken_for_another_zone(exchange):
    began = time.monotonic()
    found = watch(exchange, beats(timedelta(minutes=7)), lambda _: time.monotonic() > began + 1)
    assert found["zone"] == "confirmed"


def test_every_assumption_that_can_be_seen_has_a_test_of_the_other_way():
    assert {*OTHER_WAY, "shared_revisions", "day_start", "night", "heartbeats"} == set(SEEN)


def test_the_real_events_of_a_night_have_rising_numbers(shared):
    lines = (shared / "data" / "cgate" / "sys-events-9.9.tsv").read_text("utf-8").splitlines()[1:]
    with Simulator(market=False, spectra="9.9") as sim:
        for _, _, number, *_, moment in (line.split("\t") for line in lines):
            row = {"event_id": int(number), "server_time": datetime.fromtimestamp(int(moment), MOSCOW)}
            sim.commit(TRADE, [("sys_events", row)])
        assert watch(sim)["rising_numbers"] == "confirmed"


def test_the_page_is_made_from_the_list():
    made = subprocess.check_output([sys.executable, ROOT / "tools" / "assumptions_page.py"], text=True)
    assert made == (ROOT / "docs" / "assumptions.md").read_text("utf-8"), "see tools/assumptions_page.py"


def doctor(sim, folder, *more):
    command = [
        sys.executable,
        "-m",
        "plaza2",
        "doctor",
        "--lib",
        "sim",
        "--connect",
        sim.url,
        "--observe",
        "2",
    ]
    return subprocess.run([*command, *more], cwd=folder, capture_output=True, text=True)


def test_the_report_can_be_shared_and_the_schemes_are_saved(exchange, tmp_path, monkeypatch):
    monkeypatch.setenv("PLAZA2_KEY", "s3cr3tkey")
    row = order_row(client_code="ZZ77ABC", price=987_654, private_amount=876_543, comment="hush")
    exchange.commit(TRADE, [row])
    exchange.set_rate(50)
    done = doctor(exchange, tmp_path, "--json", "--save-schemes", "ini")
    report = json.loads(done.stdout)
    assert (done.returncode, [item["key"] for item in report["assumptions"]]) == (0, SEEN)
    assert report["streams"][1]["live_rows"] > 0
    assert not [
        word
        for word in ("s3cr3t", "ZZ77", "PZ01", "987654", "876543", "hush")
        if word in done.stdout.replace(",", "")
    ]
    [saved] = read_schemes(tmp_path / "ini" / f"{TRADE}.ini").values()
    assert saved.messages == catalogue.stream_scheme(TRADE, "9.9").messages


@pytest.mark.parametrize(("broken", "code"), [("snapshot_order", 1), ("clean_text", 0)])
def test_only_what_plaza2_relies_on_fails_the_command(broken, code, exchange, tmp_path):
    exchange.break_assumption(broken)
    done = doctor(exchange, tmp_path)
    assert (done.returncode, f"refuted   {broken}" in done.stdout) == (code, True)
    assert ("Rows would be lost" in done.stdout) == bool(code)
