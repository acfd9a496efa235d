"""The rule of proof, on clocks that the test moves."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from plaza2.replication import proof
from plaza2.replication.changes import Proven, Started
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.mirror import POS, SERVICE, TRADE
from tests.storage.feed import ONLINE, Feed

START = datetime(2035, 3, 2, 12, tzinfo=UTC)
LOG = Scheme("S", (lay_out("heartbeat", [*SERVICE, ("server_time", "t")]),))
STATE = Scheme("S", (lay_out("position", SERVICE),))


class Run:
    """One stream. Times are seconds since its first opening."""

    def __init__(self, monkeypatch, stream, max_age=60):
        self.seconds = self.clock_error = 0
        self.proven, self.openings = None, []
        monkeypatch.setattr(proof, "time", SimpleNamespace(monotonic=lambda: 1000 + self.seconds))
        monkeypatch.setattr(proof, "datetime", SimpleNamespace(now=lambda _: self.at(self.clock_error)))
        self._prover, self._scheme = proof.Prover(stream, max_age), LOG if stream == TRADE else STATE

    def at(self, ahead):
        return START + timedelta(seconds=self.seconds + ahead)

    def open(self, *snapshot):
        self._prover.begin(proof.proof_at(1000 + self.seconds))
        self.poll(Started(self._scheme, 1, frozenset()), *snapshot, ONLINE)
        return self

    def heartbeat(self, late=0):
        return Feed(None, None, LOG).row(1, server_time=self.at(-late).astimezone(EXCHANGE_ZONE))

    def poll(self, *changes, drained=None):
        for change in self._prover.with_proof(changes, 1000 + (self.seconds if drained is None else drained)):
            if isinstance(change, Proven):
                self.proven = (change.moment - START).total_seconds()

    def go_on(self, seconds, *, beat_every=None, late=0, drained=None):
        for _ in range(seconds):
            self.seconds += 1
            beats = beat_every and self.seconds % beat_every == 0
            self.poll(*[self.heartbeat(late)] if beats else [], drained=drained)
            if self._prover.needs_opening():
                self.openings.append(self.seconds)
                self.open()


def test_pings_prove_a_quiet_stream_up_to_half_a_minute_ago_and_it_is_never_reopened(monkeypatch):
    run = Run(monkeypatch, POS).open()
    for _ in range(3600):
        run.go_on(1)
        assert run.proven == max(0, run.seconds - 31)
    assert run.openings == []


def test_pings_prove_nothing_while_messages_wait_in_the_library(monkeypatch):
    run = Run(monkeypatch, POS).open()
    run.go_on(100)
    run.go_on(300, drained=100)
    assert (run.proven, run.openings) == (69, [])
    run.go_on(31)
    assert run.proven == 100
    run.go_on(1)
    assert run.proven == 401


def test_pings_do_not_vouch_for_a_time_in_which_nobody_polled(monkeypatch):
    run = Run(monkeypatch, POS).open()
    run.go_on(100)
    run.seconds += 600
    run.poll()
    assert run.proven == 100
    run.go_on(1)
    assert run.openings == [701]


@pytest.mark.parametrize(("max_age", "openings"), [(20, [15, 30, 45, 60]), (35, [])])
def test_only_an_age_that_is_too_short_for_pings_reopens_a_state(monkeypatch, max_age, openings):
    run = Run(monkeypatch, POS, max_age).open()
    run.go_on(60)
    assert run.openings == openings


def test_pings_do_not_vouch_for_a_log_and_its_reopenings_slow_down(monkeypatch):
    run = Run(monkeypatch, TRADE).open()
    run.go_on(159)
    assert (run.openings, run.proven) == ([10, 30, 70, 115], 115)


def test_a_heartbeat_in_a_snapshot_proves_nothing_since_other_tables_may_follow(monkeypatch):
    run = Run(monkeypatch, TRADE)
    assert run.open(run.heartbeat(late=500)).proven == 0


def test_late_heartbeats_overrule_the_opening_and_bring_no_other(monkeypatch):
    run = Run(monkeypatch, TRADE).open()
    run.go_on(300, beat_every=1, late=600)
    assert (run.proven, run.openings) == (-300, [])


def test_a_long_period_of_heartbeats_is_learnt(monkeypatch):
    run = Run(monkeypatch, TRADE).open()
    run.go_on(600, beat_every=20)
    assert max(run.openings) < 40


@pytest.mark.parametrize("stream", [TRADE, POS])
def test_a_proof_follows_a_clock_that_is_set_back_but_not_one_that_jumps_ahead(monkeypatch, stream):
    run = Run(monkeypatch, stream)
    run.clock_error = 3600
    run.open().go_on(2)
    run.clock_error = 0
    run.go_on(2)
    assert run.proven == 0
    run.clock_error = 3600
    run.go_on(2)
    assert run.proven == 0
