import json
from datetime import date, time
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st

from plaza2.feeds import Fast, Message, Simba, Spb
from plaza2.feeds.export.columns import to_arrow
from plaza2.feeds.export.gathering import batch_of
from plaza2.feeds.export.tables import MessageTable, table_names
from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.shapes import Column


def table_of(protocol, name):
    shapes = protocol.shapes()
    return MessageTable(name, shapes.messages[name], shapes.packet)


def batch(protocol, name, *fields, sent=0):
    messages = [Message(1, name, item, 5, sent, 0, "a") for item in fields]
    return batch_of(table_of(protocol, name), messages, ["book"] * len(messages), range(len(messages)))


def fast(tmp_path, *bodies):
    listed = "".join(f'<template name="M" id="{n}">{body}</template>' for n, body in enumerate(bodies, 1))
    (tmp_path / "t.xml").write_text(f"<templates>{listed}</templates>", "utf-8")
    return Fast(tmp_path / "t.xml")


def ns(text):
    return int(np.datetime64(text, "ns").astype("i8"))


MANTISSAS = st.integers(-(1 << 63), (1 << 63) - 1) | st.sampled_from([0, 10**18, -(10**17), -(1 << 63)])


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(MANTISSAS, st.integers(-40, 22)), min_size=1, max_size=8))
def test_a_decimal_is_exact_or_is_a_misfit_with_its_exact_text(pairs):
    mantissas, exponents = np.array(pairs, "i8").T
    array, misfits = to_arrow(Column("p", "decimal", digits=20, scale=18), Raw(mantissas, None, exponents))
    array.validate(full=True)
    for row, (found, (mantissa, exponent)) in enumerate(zip(array.to_pylist(), pairs, strict=True)):
        value = mantissa * Fraction(10) ** exponent
        fits = abs(value) < 10**20 and (value * 10**18).denominator == 1
        assert (found is not None, row not in misfits) == (fits, fits)
        assert Fraction(found if fits else Decimal(misfits[row])) == value


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (20240320210000123, "2024-03-20T21:00:00.123"),
        (170514071654583666, "2017-05-14T07:16:54.583666"),
        (1696935956620084823, "2023-10-10T11:05:56.620084823"),
        *((value, None) for value in (20230229000000000, 20240320250000000, 99990101000000000, 7, 2**64 - 2)),
    ],
)
def test_a_moment_is_read_by_its_length_and_one_that_is_no_time_is_a_misfit(value, expected):
    array, misfits = to_arrow(Column("t", "moment", "u8"), Raw(np.array([value, 0], "u8")))
    assert array.cast(pa.int64()).to_pylist() == [expected and ns(expected), None]
    assert misfits == ({} if expected else {0: str(value)})


def test_whole_columns_give_the_same_batch_as_messages():
    table, fields = table_of(Simba(), "BestPrices"), {"MktBidPx": Decimal("-1.5"), "SecurityID": 7}
    entries = {
        "MktBidPx": Raw(np.array([-150000, 2**63 - 1]), np.array([False, True]), -5),
        "SecurityID": Raw(np.array([7, 8], "i4")),
    }
    packet = {"sequence": 5, "flags": 0, "template": 1, "stream": b"a\0x", "channel": b"book"}
    whole = table.batch(
        {key: Raw(np.array([value] * 2)) for key, value in packet.items()},
        np.arange(2),
        Records(2, {}, {"NoMDEntries": (np.array([0, 2], "u1"), Records(2, entries))}),
    )
    assert whole.equals(batch(Simba(), "BestPrices", {}, {"NoMDEntries": [fields, {"SecurityID": 8}]}))
    assert whole["MktBidPx"].to_pylist() == [None, Decimal("-1.5"), None]


def test_versions_of_a_message_share_columns_that_hold_them_all():
    old = {"ContractMultiplier": 2**31 - 1, "MaturityDate": 20240321, "MaturityTime": 210000000}
    found = batch(Simba(), "SecurityDefinition", old, {"ContractMultiplier": Decimal("0.00000001")})
    assert found["ContractMultiplier"].to_pylist() == [2**31 - 1, Decimal("1E-8")]
    assert found["MaturityDate"].to_pylist() == [date(2024, 3, 21), None]
    assert found["MaturityTime"].to_pylist() == [time(21), None]


def test_several_and_nested_groups_lose_nothing():
    periods = [{"mode": 1, "start": 1500, "underlying": [{"qty": 10}, {"qty": 11}]}, {"mode": 2}]
    full = {"instrument_id": 1, "fee_rate": [Decimal("0.5")], "periods": periods}
    full["exchange_instrument"] = [{"instrument_id": 9}]
    found = batch(Spb(), "Instrument", {"instrument_id": 0}, full)
    names = "instrument_id value periods_index mode underlying_index qty exchange_instrument_instrument_id"
    assert [tuple(row.values()) for row in found.select(names.split()).to_pylist()] == [
        (0, None, None, None, None, None, None),
        (1, Decimal("0.5"), None, None, None, None, None),
        (1, None, 0, 1, 0, 10, None),
        (1, None, 0, 1, 1, 11, None),
        (1, None, 1, 2, None, None, None),
        (1, None, None, None, None, None, 9),
    ]
    assert found["start"][2].value == 1_500_000_000


def test_spbs_statistics_that_are_times_are_timestamps_too():
    entries = [{"type": 84, "value": 1447149600000000001}, {"type": 85, "value": Decimal("-1.5")}]
    found = batch(Spb(), "CommonsUpdate", {"CommonEntry": entries})
    assert found["value"].to_pylist() == [1447149600000000001, Decimal("-1.5")]
    assert found["value_time"].cast(pa.int64()).to_pylist() == [1447149600000000001, None]


def test_what_a_column_cannot_hold_is_kept_in_its_own_row(tmp_path):
    body = '<uInt32 name="N"/><templateRef/><sequence name="S"><decimal name="P"/></sequence>'
    entries = [{"P": Decimal("1E-18")}, {"P": Decimal("1E-30")}, {"P": Decimal(2**68 + 1)}]
    found = batch(fast(tmp_path, body), "M", {"N": 1, "S": entries}, {"N": 2**40, "Inner": {"X": 1}})
    assert found["P"].to_pylist() == [Decimal("1E-18"), None, None, None]
    assert [json.loads(text or "{}") for text in found["misfits"].to_pylist()] == [
        {},
        {"P": "1E-30"},
        {"P": str(2**68 + 1)},
        {"N": str(2**40), "Inner": {"X": 1}},
    ]


def test_templates_that_disagree_on_a_type_lose_nothing(tmp_path):
    one, other = (
        '<uInt64 name="A"/><uInt32 name="B"/>',
        '<int32 name="A"/><string name="B"/><int32 name="b"/>',
    )
    found = batch(fast(tmp_path, one, other), "M", {"A": 10**19, "B": 1}, {"A": -1, "B": "x", "b": 2})
    assert found.select(["A", "B", "M_b"]).to_pydict() == {
        "A": [10**19, -1],
        "B": ["1", "x"],
        "M_b": [None, 2],
    }


def test_an_entrys_time_is_on_its_own_date_or_on_the_day_of_sending(tmp_path):
    body = '<sequence name="S"><uInt32 name="MDEntryDate"/><uInt64 name="MDEntryTime"/></sequence>'
    entries = [{"MDEntryTime": 70102000000003}, {"MDEntryDate": 20240229, "MDEntryTime": 0}]
    found = batch(fast(tmp_path, body), "M", {"S": entries}, sent=20240301080000000)
    expected = [ns("2024-03-01T07:01:02.000000003"), ns("2024-02-29")]
    assert found["MDEntryTime"].cast(pa.int64()).to_pylist() == expected


def test_file_names_are_plain_and_differ_by_more_than_case():
    given = ["Trades", "../x", "x", "X", "C:\\x", "NUL", "", ".", "Сделка", "a" * 300, "a" * 301, "_export"]
    names = table_names(given)
    assert len({name.lower() for name in names.values()} - {"trades", "nul"}) == len(given)
    assert all(
        name.replace("_", "").isalnum() and name.isascii() and len(name) < 120 for name in names.values()
    )
    assert (names["Trades"], names["X"]) == ("Trades_message", "X")


def test_a_name_that_is_a_field_in_one_template_and_a_group_in_another_loses_nothing(tmp_path):
    group = '<sequence name="A"><length name="N"/><uInt32 name="B"/></sequence>'
    found = batch(fast(tmp_path, '<decimal name="A"/>', group), "M", {"A": Decimal("1.5")}, {"A": [{"B": 7}]})
    assert found.select(["A", "B", "misfits"]).to_pydict() == {
        "A": [Decimal("1.5"), None],
        "B": [None, 7],
        "misfits": [None, None],
    }
