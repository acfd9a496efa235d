"""The model of an order, and the gate before it, fed by hand."""

import itertools
from datetime import datetime

import numpy as np
import pytest

from plaza2 import OrderState
from plaza2.market import transaction_gate
from plaza2.market.order_tracker import OrderTracker
from plaza2.market.transaction_gate import TransactionGate
from plaza2.replication.changes import Row, TableRows
from plaza2.scheme import catalogue
from plaza2.scheme.enums import Status
from plaza2.scheme.records import pack

DELETE, ADD, TRADE = 0, 1, 2
MOVE, LAST = Status.MOVE_OPERATION, Status.LAST_REC


def row(number, action, amount=5, rest=None, xstatus=0, **more):
    rest = amount * (action == ADD) if rest is None else rest
    values = {
        "private_order_id": number,
        "private_action": action,
        "xstatus": xstatus,
        "dir": 1,
        "sess_id": 1,
    }
    return values | {"private_amount": amount, "private_amount_rest": rest, **more}


def rows(*values, table="orders_log"):
    stream = "FORTS_TRADE_REPL" if table.endswith("_log") else "FORTS_USERORDERBOOK_REPL"
    message = catalogue.stream_scheme(stream, spectra="9.9").by_name[table]
    return TableRows.of([Row(message, pack(message, item)) for item in values])


@pytest.mark.parametrize(
    ("moves", "expected"),
    [
        ([row(1, DELETE), row(2, DELETE), row(3, ADD), row(4, ADD)], [[1, 3], [2, 4]]),
        ([row(1, DELETE), row(2, DELETE), row(3, ADD, prevorder_id=2), row(4, ADD)], [[2, 3], [1, 4]]),
        ([row(1, DELETE, ext_id=7), row(2, DELETE, ext_id=8), row(3, ADD, ext_id=8)], [[1], [2, 3]]),
        ([row(1, DELETE, xstatus=LAST), row(2, DELETE), row(3, ADD)], [[1], [2, 3]]),
        ([row(1, DELETE, 4), row(2, DELETE), row(3, ADD)], [[1], [2, 3]]),
    ],
)
def test_two_moves_at_one_instant_are_paired_by_what_the_log_shows(moves, expected):
    tracker = OrderTracker()
    tracker.apply(rows(row(1, ADD), row(2, ADD)))
    events = tracker.apply(rows(*(item | {"xstatus": item["xstatus"] | MOVE} for item in moves)))
    assert [order.order_ids for order in tracker] == expected
    assert {order: event.what for order, event in events} == {
        order: "moved" if len(order.order_ids) > 1 else "cancelled" for order in tracker
    }
    assert len(events) == 2


def test_moves_that_cannot_be_told_apart_are_not_guessed():
    tracker = OrderTracker()
    tracker.apply(rows(row(1, ADD), row(2, ADD)))
    tracker.apply(rows(row(1, DELETE, xstatus=MOVE), row(2, DELETE, xstatus=MOVE), row(3, ADD, xstatus=MOVE)))
    assert [order.state for order in tracker] == ["unknown", "unknown", "active"]


@pytest.mark.parametrize("feeding", [("log", "snapshot", "log"), ("snapshot", "log", "log")])
@pytest.mark.parametrize("new_ext_id", [7, 8])
def test_an_order_in_both_the_snapshot_and_the_log_is_one_order(feeding, new_ext_id):
    sources = {
        "log": [
            rows(row(1, ADD, ext_id=7), row(9, ADD, ext_id=6), row(1, TRADE, 2, 3, ext_id=7, id_deal=1)),
            rows(row(1, DELETE, 3, xstatus=MOVE, ext_id=7)),
            rows(row(2, ADD, 3, xstatus=MOVE | LAST, ext_id=new_ext_id)),
            rows(row(2, TRADE, 1, 2, ext_id=new_ext_id, id_deal=2)),
        ],
        "snapshot": [rows(row(2, ADD, 2, private_init_amount=3, ext_id=new_ext_id), table="orders")],
    }
    tracker = OrderTracker(ext_ids={7})
    for part in itertools.chain.from_iterable(map(sources.get, feeding)):
        tracker.apply(part)
    [order] = tracker.with_ext_id(7)
    assert tracker.orders == [order]
    assert (order.order_ids, order.qty, order.filled, order.rest, order.state) == ([1, 2], 5, 3, 2, "active")
    assert (order.ext_ids[0], order.ext_id, len(order.fills)) == (7, new_ext_id, 2)


def test_a_rebuild_tells_what_was_missed_and_nothing_twice():
    tracker = OrderTracker()
    log = rows(row(4, ADD), row(4, TRADE, 1, 4))
    tracker.apply(rows(row(1, ADD), row(2, ADD), row(3, ADD), row(3, DELETE)))
    tracker.apply(log)
    tracker.reset()
    events = tracker.apply(rows(row(1, ADD, 2), row(3, ADD), table="orders"))
    events += tracker.apply(log) + tracker.caught_up()
    assert [(order.order_id, event.what, event.qty) for order, event in events] == [
        (1, "filled", 3),
        (2, "unknown", 5),
        (3, "found", 5),
    ]


def test_only_an_order_that_was_followed_to_its_sessions_end_has_expired():
    tracker = OrderTracker()
    tracker.apply(rows(row(1, ADD), row(2, ADD)))
    tracker.reset()
    tracker.apply(rows(row(1, ADD), table="orders"))
    tracker.end_session(2)
    tracker.caught_up()
    assert [order.state for order in tracker] == [OrderState.EXPIRED, OrderState.UNKNOWN]
    tracker.end_session(3)
    assert tracker.orders == []


def let_through(gate, place, values, table="orders_log"):
    gate.add(rows(values, table=table), np.array([place]))
    return sorted(item["private_order_id"] for part in gate.take() for item in part)


def test_rows_wait_for_the_end_of_their_transaction_in_either_table():
    gate = TransactionGate(own=False)
    assert let_through(gate, 0, row(1, ADD, moment_ns=1)) == []
    assert let_through(gate, 1, row(2, ADD, xstatus=LAST, moment_ns=1), "multileg_orders_log") == [1, 2]
    assert let_through(gate, 2, row(3, ADD, moment_ns=2), "multileg_orders_log") == []
    assert let_through(gate, 3, row(4, ADD, moment_ns=3)) == [3]
    gate.end_before(4)
    assert let_through(gate, 5, row(5, ADD, moment_ns=3)) == [4]


def test_the_own_log_does_not_wait_for_a_mark_that_is_on_another_firms_row(monkeypatch):
    gate = TransactionGate(own=True)
    monkeypatch.setattr(transaction_gate, "QUIET_SECONDS", 1000)
    assert let_through(gate, 0, row(1, TRADE, xstatus=Status.PASSIVE_SIDE)) == [1]
    assert let_through(gate, 1, row(2, TRADE, xstatus=Status.ACTIVE_SIDE)) == []
    monkeypatch.setattr(transaction_gate, "QUIET_SECONDS", -1)
    assert len(gate.take()) == 1
    assert let_through(gate, 2, row(3, DELETE, xstatus=MOVE)) == []
    assert let_through(gate, 3, row(4, ADD, xstatus=MOVE | LAST)) == [3, 4]


def test_a_log_that_has_never_shown_the_mark_is_not_held_for_ever(monkeypatch):
    monkeypatch.setattr(transaction_gate, "UNMARKED_SECONDS", -1)
    gate = TransactionGate(own=False)
    assert let_through(gate, 0, row(1, ADD, moment=datetime(2026, 3, 2, 12), moment_ns=1)) == [1]
    assert let_through(gate, 1, row(2, ADD, xstatus=LAST)) == [2]
    assert let_through(gate, 2, row(3, ADD)) == []
