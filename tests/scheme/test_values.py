import csv
import decimal
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from plaza2.errors import InputError
from plaza2.scheme.types import parse_type
from plaza2.scheme.values import EXCHANGE_ZONE, UnreadableValue, decode, encode

MOMENT = datetime(2024, 6, 21, 15, 25, 7, 123000, EXCHANGE_ZONE)


def test_every_decimal_of_the_real_library_is_reproduced_both_ways():
    lines = (Path(__file__).parents[1] / "data/decimals.tsv").read_text("utf-8").splitlines()
    rows = list(csv.DictReader(lines, delimiter="\t"))
    assert len(rows) == 1412
    # A narrow context would show any arithmetic that rounds.
    with decimal.localcontext(prec=3):
        for row in rows:
            kind, value, raw = parse_type(row["type"]), Decimal(row["value"]), bytes.fromhex(row["hex"])
            assert encode(kind, value) == raw, row
            assert decode(kind, raw) == value, row
            assert decode(kind, raw).as_tuple().exponent == -kind.scale, row


@pytest.mark.parametrize(
    ("name", "value", "raw"),
    [
        ("d16.5", Decimal("0"), "05 10 00 00 00 00 00 00 00 00 00"),
        ("d16.5", Decimal("123.45"), "05 10 00 00 00 00 01 17 2D 00 00"),
        ("d16.5", Decimal("-123.45"), "05 10 80 00 00 00 01 17 2D 00 00"),
        ("d16.5", Decimal("0.00001"), "05 10 00 00 00 00 00 00 00 00 0A"),
        ("d16.5", Decimal("-0.5"), "05 10 80 00 00 00 00 00 32 00 00"),
        ("d16.5", 101250, "05 10 00 00 00 0A 0C 32 00 00 00"),
        ("d16.5", Decimal("-99999999999.99999"), "05 10 89 63 63 63 63 63 63 63 5A"),
        ("d16.2", Decimal("123.45"), "02 10 00 00 00 00 00 01 17 2D"),
        ("d16.6", Decimal("1.5"), "06 10 00 00 00 00 01 32 00 00"),
        ("d26.2", Decimal("-1234567.89"), "02 1A 80 00 00 00 00 00 00 00 01 17 2D 43 59"),
        ("d5.2", Decimal("123.45"), "02 05 01 17 2D"),
        ("d5.2", Decimal("-123.45"), "02 05 81 17 2D"),
        ("s5.2", Decimal("-123.45"), "02 05 81 17 2D"),
        ("d5.2", Decimal("-0"), "02 05 00 00 00"),
        ("d5.3", Decimal("-12.345"), "03 05 8C 22 32"),
        ("d6.2", Decimal("1234.56"), "02 06 0C 22 38"),
        ("d10.0", 42, "00 0A 00 00 00 00 2A"),
        ("d3.1", Decimal("-0.1"), "01 03 80 0A"),
        ("i1", -128, "80"),
        ("u2", 258, "02 01"),
        ("i8", -(2**63), "00 00 00 00 00 00 00 80"),
        ("u8", 2**64 - 1, "FF FF FF FF FF FF FF FF"),
        ("f", -1.5, "00 00 00 00 00 00 F8 BF"),
        ("a", "Я", "DF"),
        ("c3", "Яё", "DF B8 00 00"),
        ("t", MOMENT, "E8 07 06 15 0F 19 07 00 7B 00"),
        ("t", MOMENT.astimezone(UTC), "E8 07 06 15 0F 19 07 00 7B 00"),
        ("t", None, "00 00 00 00 00 00 00 00 00 00"),
        ("b2", b"\0\1", "00 01"),
        ("z5", b"ab", "02 00 00 00 61 62 00 00 00 00 00 00"),
    ],
)
def test_a_value_and_its_bytes_give_each_other(name, value, raw):
    assert encode(parse_type(name), value) == bytes.fromhex(raw)
    assert decode(parse_type(name), bytes.fromhex(raw)) == value


@pytest.mark.parametrize(
    ("name", "raw", "value"),
    [
        ("d5.2", "00 00 00 00 00", 0),
        ("d5.2", "02 05 01 97 AD", Decimal("123.45")),
        ("c3", "61 00 62 00", "a"),
        ("c1", "98 00", "\x98"),
    ],
)
def test_odd_bytes_that_the_library_passes_are_read(name, raw, value):
    assert decode(parse_type(name), bytes.fromhex(raw)) == value


@pytest.mark.parametrize(
    ("name", "raw"),
    [
        ("d5.2", "03 05 01 17 2D"),
        ("d5.2", "02 05 01 64 2D"),
        ("d5.2", "02 05 0A 00 00"),
        ("t", "E8 07 0D 15 0F 19 07 00 7B 00"),
        ("z4", "05 00 00 00 00 00 00 00"),
    ],
)
def test_malformed_bytes_are_never_read_as_a_value(name, raw):
    with pytest.raises(UnreadableValue):
        decode(parse_type(name), bytes.fromhex(raw))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("i1", 128, "outside -128 to 127"),
        ("u4", -1, "outside 0 to"),
        ("i4", "1", "takes int"),
        ("f", 2**53 + 1, "exactly"),
        ("d5.2", 0.1, "takes Decimal"),
        ("d5.2", Decimal("1000"), "before the point"),
        ("d5.2", Decimal("1E999999999"), "before the point"),
        ("d5.2", Decimal("1.234"), "after the point"),
        ("d5.2", Decimal("1E-999999999"), "after the point"),
        ("d5.2", Decimal("NaN"), "finite"),
        ("c3", "abcd", "too many"),
        ("c3", "a\0b", "NUL"),
        ("c3", "a中", "character 2"),
        ("b1", b"ab", "too many"),
        ("z1", b"ab", "too many"),
        ("t", MOMENT.replace(microsecond=1), "millisecond"),
        ("t", datetime(9999, 12, 31, 23, tzinfo=UTC), "years"),
    ],
)
def test_a_value_is_never_cut_or_rounded_to_fit(name, value, cause):
    with pytest.raises(InputError, match=cause):
        encode(parse_type(name), value)
