import time

import pytest

from plaza2.errors import InputError
from plaza2.scheme import catalogue
from plaza2.sim import Simulator
from plaza2.sim.server.flood import FloodControl
from tests.sim.client import TRADE, Poster

ORDER = {"isin_id": 4242, "client_code": "A01", "dir": 1, "type": 1, "amount": 1, "price": "100000"}


@pytest.mark.parametrize(
    ("fate", "seen", "processed", "code"),
    [
        ("ok", 179, True, 0),
        ("lose_request", "TIMEOUT", False, None),
        ("lose_reply", "TIMEOUT", True, 0),
        ("cut_before", "EOF", False, None),
        ("cut_after", "EOF", True, 0),
        ("error_before", 100, False, None),
        ("error_after", 100, True, 0),
        ("flood", 99, False, 99),
    ],
)
def test_a_fate_decides_the_effect_and_the_answer(exchange, send, fate, seen, processed, code):
    exchange.spoil_commands([fate])
    send.post("CODHeartbeat", flags=0)
    before = time.monotonic()
    answer = send.ask("AddOrder", **ORDER)
    assert (answer.message.id if answer.kind == "REPLY" else answer.kind) == seen
    assert answer.number == (0 if seen == "EOF" else 2)
    assert len(exchange.rows(TRADE, "orders_log")) == processed
    record = exchange.commands()[-1]
    assert ORDER.items() <= record.pop("fields").items()
    assert before <= record.pop("time") <= time.monotonic()
    assert record == {
        "name": "AddOrder",
        "flags": 1,
        "user_id": 2,
        "fate": fate,
        "processed": processed,
        "code": code,
    }


def test_a_timeout_does_not_outlive_its_publisher(exchange, connect):
    send = Poster(connect(exchange.port), settings=";timeout=300")
    send.post("CODHeartbeat")
    send.client.send(send.publisher, 4)
    send.publisher = send.client.open("p2mq://FORTS_SRV;name=p;timeout=310", kind=3)
    assert send.ask("CODHeartbeat").number == 2


def test_refused_messages_prolong_the_penalty():
    control = FloodControl(2)
    assert [control.penalty(now) for now in (0, 0.25, 0.5, 1.125, 1.5)] == [0, 0, 750, 375, 0]


def test_trading_is_limited_apart_from_other_commands(exchange, send):
    exchange.set_flood_limit(2)
    for _ in range(3):
        send.post("AddOrder", **ORDER)
    send.post("ChangeBFMoney")
    replies = [send.client.read() for _ in range(4)]
    assert [reply.message.id for reply in replies] == [179, 179, 99, 107]
    assert replies[2].row["queue_size"] == 3
    assert 0 < replies[2].row["penalty_remain"] <= 1000
    assert len(exchange.rows(TRADE, "orders_log")) == 2


def test_a_heartbeat_starts_the_silence_afresh(exchange, send):
    send("AddOrder", **ORDER)
    send.client.listen(TRADE, "mode=online")
    exchange.cancel_on_disconnect(0.5)
    assert send.ask("CODHeartbeat").kind == "TIMEOUT"
    last = time.monotonic()
    send.post("CODHeartbeat", flags=0)
    assert send.client.until("ROW")[-1].row["private_action"] == 0
    assert time.monotonic() - last >= 0.49


def test_other_commands_succeed_and_change_nothing(exchange, send):
    send("AddOrder", **ORDER)
    others = set(catalogue.COMMANDS) - {*catalogue.TRADING_COMMANDS, "CODHeartbeat", "ChangePassword"}
    assert [send(name)["code"] for name in others] == [0] * 21
    assert len(exchange.rows(TRADE, "orders_log")) == 1


def test_a_changed_scheme_serves_later_publishers_by_field_name(connect):
    with Simulator() as sim:
        early = Poster(connect(sim.port))
        fields = [(field.name, str(field.type)) for field in early.messages["AddOrder"].fields]
        sim.set_command_scheme({"AddOrder": [("novel", "i8"), *reversed(fields)]})
        sim.set_command_scheme({"FORTS_MSG179": [("Order_Id", "i8"), ("message", "c2"), ("code", "i4")]})
        late = Poster(connect(sim.port))
        first = early("AddOrder", **ORDER)["order_id"]
        assert late("AddOrder", **ORDER, novel=5) == {"order_id": first + 1, "message": "", "code": 0}
        assert late("AddOrder", **ORDER | {"amount": 0})["code"] == 53


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        ("set_flood_limit", 0),
        ("cancel_on_disconnect", -1),
        ("spoil_commands", ["lose"]),
        ("set_command_scheme", {"Nothing": []}),
        ("set_command_scheme", {"AddOrder": [("a", "i3")]}),
        ("set_command_scheme", {"AddOrder": [("a b", "i4")]}),
    ],
)
def test_a_bad_control_call_is_refused_at_once(exchange, call, argument):
    with pytest.raises(InputError):
        getattr(exchange, call)(argument)


def test_a_password_changes_only_with_the_old_one_and_is_never_shown(exchange, connect):
    send = Poster(connect(exchange.port), "p2mqpwd")
    tries = [("wrong", "s3cret"), ("demo", "s3cret"), ("demo", "s3cret"), ("s3cret", "demo")]
    replies = [send.ask("ChangePassword", old_pwd=old, new_pwd=new) for old, new in tries]
    assert [reply.row["code"] for reply in replies] == [4001, 0, 4001, 0]
    reply = replies[0].message
    assert [reply.name, *(field.name for field in reply.fields)] == ["ChangePasswordReply", "Code", "Message"]
    assert "s3cret" not in repr(exchange.commands())


def test_the_router_tells_of_its_login(exchange, connect):
    send = Poster(connect(exchange.port, "p2sys"), "p2sys")
    assert [send.client.read().message.name for _ in range(2)] == ["ConnectionConnected", "RouterConnected"]
    assert send.ask("RouterLogout").message.name == "RouterDisconnected"
    assert send.ask("RouterLogin", loginstr="USERNAME=u;PASSWORD=s3cret").message.name == "LogonFailed"
    assert send("RouterLogin", loginstr="USERNAME=u;PASSWORD=demo") == {"login": "u"}
    assert exchange.commands()[-2]["fields"] == {"loginstr": "***"}
    exchange.drop_link()
    assert send.client.read().message.name == "ConnectionDisconnected"
