from decimal import Decimal

import pytest

from plaza2.errors import InputError
from plaza2.scheme.model import lay_out
from plaza2.scheme.records import Record, pack
from plaza2.scheme.values import UnreadableValue

ROW = lay_out("row", [("replID", "i4"), ("price", "d3.1"), ("code", "c2")], defaults={"code": b"x\0\0"})


def test_fields_are_read_by_attribute_or_key_in_any_case():
    record = Record(ROW, pack(ROW, {"REPLID": 7, "price": Decimal("-1.5"), "code": "Яя"}))
    assert (record.replID, record.replid, record["ReplId"]) == (7, 7, 7)
    assert dict(record) == {"replid": 7, "price": Decimal("-1.5"), "code": "Яя"}
    assert list(record) == ["replid", "price", "code"]
    assert "PRICE" in record
    assert "amount" not in record
    with pytest.raises(AttributeError, match="row has no field 'amount'"):
        _ = record.amount


def test_a_field_left_out_takes_its_default_or_a_well_formed_zero():
    assert pack(ROW, {}) == bytes.fromhex("00000000 01030000 780000 00")


def test_a_null_is_none_whatever_its_bytes():
    record = Record(ROW, pack(ROW, {"replid": 7, "price": 1}), nulls=b"\0\1")
    assert dict(record) == {"replid": 7, "price": None, "code": "x"}


def test_records_with_the_same_values_are_equal_in_any_field_order():
    other = lay_out("row", [("code", "c2"), ("price", "d3.1"), ("replID", "i4")])
    assert Record(ROW, pack(ROW, {})) == Record(other, pack(other, {"code": "x"}))
    assert Record(ROW, pack(ROW, {})) != Record(other, pack(other, {}))


def test_a_message_cut_short_gives_no_wrong_number():
    with pytest.raises(UnreadableValue, match=r"row\.replID: the message ends after 2 bytes"):
        _ = Record(ROW, b"\1\1").replid


@pytest.mark.parametrize(("values", "cause"), [({"x": 1}, "no field 'x'"), ({"code": "abc"}, r"row\.code")])
def test_pack_names_the_field_that_it_refuses(values, cause):
    with pytest.raises(InputError, match=cause):
        pack(ROW, values)
