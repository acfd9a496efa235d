"""Rules that need an exchange to misbehave, or a clock to stand, in one exact way."""

import os
from dataclasses import replace

import pytest

from plaza2 import Command, OutcomeUnknown, Reply
from plaza2.cgate import State, events
from plaza2.scheme import catalogue
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.records import Record, pack
from plaza2.trading.dispatcher import Dispatcher, Policy
from plaza2.trading.journal import Journal
from plaza2.trading.limiter import Limiter
from tests.mirror import PATIENCE, eventually

SCHEME = catalogue.command_scheme()
POLICY = Policy(rate=30, reply_timeout=PATIENCE, max_wait=PATIENCE, flood_retries=0, heartbeat=None)
ORDER = {"isin_id": 4242, "client_code": "A01", "dir": 1, "type": 1, "amount": 3, "price": 100}


class Rig:
    """A dispatcher, and a publisher that only notes what is posted."""

    state = State.ACTIVE

    def __init__(self, policy, journal):
        self.posts = []
        self.dispatcher = Dispatcher(policy, journal, lambda _: None)
        self.dispatcher.opened(self, SCHEME)

    def _is_active(self):
        return self.state is State.ACTIVE

    def post(self, name, data, **options):
        self.posts.append(data)

    def add_order(self):
        command, encoder = Command.of("AddOrder", ORDER), self.dispatcher.encoder("AddOrder")
        return self.dispatcher.submit(encoder, command, encoder.encode(command))


@pytest.fixture
def make_rig():
    rigs = []

    def make(journal=None, **policy):
        rigs.append(Rig(replace(POLICY, **policy), journal))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.dispatcher.close()
        rig.dispatcher.lost()


def test_an_order_that_waited_for_the_link_takes_the_new_schemes_layout(make_rig):
    rig = make_rig()
    rig.dispatcher.halt()
    rig.add_order()
    turned = lay_out("AddOrder", [(f.name, str(f.type)) for f in SCHEME.by_name["addorder"].fields[::-1]])
    rig.dispatcher.opened(rig, Scheme("message", (turned,)))
    eventually(lambda: rig.posts)
    sent = Record(turned, rig.posts[0])
    assert (sent.isin_id, sent.amount, sent.price) == (4242, 3, "100")


def test_an_outcome_comes_even_if_the_library_never_reports_a_timeout(make_rig):
    rig = make_rig(reply_timeout=0.01)
    assert type(rig.add_order().exception(PATIENCE)) is OutcomeUnknown
    assert len(rig.posts) == 1


@pytest.mark.parametrize(
    ("reply_id", "size", "outcome"),
    [(179, 268, Reply), (179, 264, OutcomeUnknown), (179, 0, OutcomeUnknown), (7777, 268, OutcomeUnknown)],
)
def test_a_reply_that_cannot_be_read_whole_is_not_an_acceptance(make_rig, reply_id, size, outcome):
    rig = make_rig()
    pending, data = rig.add_order(), pack(SCHEME.by_name["forts_msg179"], {"order_id": 5})
    rig.dispatcher.answered([events.Data(reply_id, "", 1, data[:size])])
    assert type(pending.exception(0) or pending.result()) is outcome


def test_a_command_is_on_the_disk_before_it_is_posted(make_rig, tmp_path, monkeypatch):
    journal, synced = Journal(tmp_path / "journal"), []
    rig = make_rig(journal)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_size > 0, len(rig.posts))))
    rig.add_order()
    journal.close()
    assert (synced, len(rig.posts)) == ([(True, 0)], 1)


def test_a_place_in_the_window_is_free_a_second_after_the_reply():
    limiter = Limiter(1)
    slot = limiter.take(10.0)
    assert limiter.ready_at(11.0) == 12.0
    slot.answered(10.25)
    assert limiter.ready_at(11.0) == 11.25
