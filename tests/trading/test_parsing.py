from decimal import Decimal

import pytest

from plaza2 import InputError
from plaza2.trading.parsing import number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("12,50", "12.5"),
        ("-0,125", "-0.125"),
        ("1\xa0250,5", "1250.5"),
        ("1,250.5", "1250.5"),
        ("1.250", "1.25"),
    ],
)
def test_numbers_read_as_people_write_them(text, value):
    assert number(text) == Decimal(value)


@pytest.mark.parametrize("text", ["1,250", "-999,000", "1E+06", "1 25", "nan", "", "1,2,3", "１"])
def test_a_doubtful_number_is_refused(text):
    with pytest.raises(InputError):
        number(text)
