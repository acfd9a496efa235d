import random
import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pytest

from plaza2 import InputError, Move, OrderType, Side
from plaza2.scheme.model import lay_out
from plaza2.trading.checks import Caps, CommandEncoder, find_command
from plaza2.trading.command import Command
from plaza2.trading.orders import Drafts
from tests.platforms import posix_only

ORDER = {"isin_id": 4242, "client": "A01", "side": Side.SELL, "qty": 3, "price": Decimal("101250")}


def wire(command, message=None):
    return CommandEncoder(message or find_command(command.name)).encode(command)


def test_an_order_has_every_byte_where_the_real_library_puts_it():
    data = wire(Drafts().add_order(**ORDER, ext_id=77, comment="Ёж", expires=date(2027, 1, 5)))
    expected = bytearray(128)
    for offset, value in {
        8: b"\x92\x10",
        12: b"A01",
        16: b"\2",
        20: b"\1",
        24: b"\3",
        28: b"101250",
        46: b"\xa8\xe6",
        88: b"\x4d",
        96: b"20270105",
        124: b" ",
    }.items():
        expected[offset : offset + len(value)] = value
    assert data == expected


@pytest.mark.parametrize(
    ("price", "text"),
    [
        (Decimal("-0.50000000"), b"-0.5"),
        (Decimal("1E+3"), b"1000"),
        (Decimal("-0"), b"0"),
        ("-9999999999.99999", b"-9999999999.99999"),
        (100, b"100"),
    ],
)
def test_a_price_is_written_as_plain_digits(price, text):
    assert wire(Drafts().add_order(**ORDER | {"price": price}))[28:46] == text.ljust(18, b"\0")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"price": Decimal("1.000001")}, "at most 5 after"),
        ({"price": 10**10}, "10 digits"),
        ({"price": 0.1}, "not float"),
        ({"price": Decimal("NaN")}, "not a usable number"),
        ({"price": "1,5"}, "not a number"),
        ({"price": ""}, "a price has"),
        ({"price": None}, "needs price"),
        ({"qty": 0}, "from 1 to 2147483647"),
        ({"qty": 2**31}, "from 1 to 2147483647"),
        ({"qty": 1.0}, "whole number"),
        ({"side": 3}, "one of 1, 2"),
        ({"ext_id": 2**31}, "ext_id"),
        ({"client": "A011"}, "the most is 3"),
        ({"client": ""}, "empty"),
        ({"client": 7}, "takes str"),
        ({"comment": "я" * 21}, "the most is 20"),
        ({"comment": "a\tb"}, "control character"),
        ({"comment": "日"}, "Windows-1251"),
        ({"comment": "\x98"}, "Windows-1251"),
        ({"expires": "20270231"}, "YYYYMMDD"),
        ({"compliance_id": "X"}, "M, S, R"),
        ({"coment": "x"}, "Did you mean comment"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        Drafts().add_order(**ORDER | change)


def test_every_new_order_gets_its_own_ext_id_and_a_mass_cancel_gets_none():
    drafts = Drafts()
    pair = drafts.move_order(1, isin_id=1, client="A01", price=1, second=Move(2, 3))
    single = drafts.move_order(1, isin_id=1, client="A01", price=1)
    ext_ids = [*pair.ext_ids, *single.ext_ids, *drafts.add_order(**ORDER).ext_ids]
    assert len(set(ext_ids)) == len(ext_ids) == 4
    assert "ext_id" not in drafts.cancel_all().fields


@pytest.mark.parametrize("slip", [{"client": ""}, {"isin_id": 0}, {"ext_id": 0}])
def test_an_empty_filter_never_widens_a_mass_cancel(slip):
    with pytest.raises(InputError, match="would cancel everything"):
        Drafts().cancel_all(**slip)


@posix_only("fork")
def test_forked_workers_do_not_share_their_ext_ids():
    code = """
import os
from plaza2 import Command

Command.of("AddOrder", {})
if os.fork():
    os.wait()
print(Command.of("AddOrder", {}).ext_id)
"""
    child, parent = subprocess.check_output([sys.executable, "-c", code]).split()
    assert child != parent


def test_icebergs_and_moves_keep_their_own_rules():
    with pytest.raises(InputError, match="one of 1, 4"):
        Drafts().add_iceberg(**ORDER, visible=1, type=OrderType.IOC)
    with pytest.raises(InputError, match="visible part"):
        Drafts().add_iceberg(**ORDER, visible=4)
    with pytest.raises(InputError, match="quantity for each"):
        Drafts().move_order(1, isin_id=1, client="A01", price=1, qty=2, second=Move(2, 3))


def test_caps_hold_for_the_generic_call_too():
    drafts = Drafts(Caps(max_qty=2, clients=["A01"]))
    with pytest.raises(InputError, match="cap of 2"):
        drafts.send("addorder", isin_id=1, client_code="A01", dir=1, type=1, AMOUNT=3, price=1)
    with pytest.raises(InputError, match="'A02' is not among"):
        drafts.add_order(**ORDER | {"qty": 1, "client": "A02"})


def test_a_scheme_that_reports_no_defaults_gets_the_catalogues_and_a_new_field_is_zero():
    fields = [("novel", "i4"), ("check_limit", "i8"), ("mode", "u1"), ("coeff_im", "c3")]
    data = wire(Command("ChangeClientMoney", {"mode": 12}), lay_out("ChangeClientMoney", fields))
    assert data == bytes(4) + b"\1" + bytes(7) + b"\x0c" + bytes(7)


def test_a_password_is_never_printed():
    assert "hunter2" not in repr(Drafts().send("ChangePassword", old_pwd="hunter2", new_pwd="hunter2"))


def test_an_order_after_a_like_one_is_checked_and_written_as_if_it_were_the_first():
    chance, encoder, warm = (
        random.Random(1),
        CommandEncoder(find_command("AddOrder")),
        Drafts(Caps(max_qty=7)),
    )
    choices = {
        "isin_id": [1, 1, 1, True, np.int32(1), 1.0],
        "client_code": ["A01", "PZ01A01"],
        "dir": [Side.BUY, 1, 1, True],
        "type": [1],
        "price": [1, True, 1.0, "1", Decimal("1.00"), Decimal("sNaN"), np.int8(1), "x", None, []],
        "amount": [1, 7, 8, True, 0, np.int64(2), None],
        "ext_id": [5, 6, True, 1 << 40, np.int64(9)],
    }

    def outcome(drafts, fields):
        try:
            return drafts.prepare(encoder, fields)
        except InputError as error:
            return str(error)

    for _ in range(5000):
        fields = {name: chance.choice(values) for name, values in choices.items()}
        assert outcome(warm, fields) == outcome(Drafts(Caps(max_qty=7)), fields)
    assert warm._templates
