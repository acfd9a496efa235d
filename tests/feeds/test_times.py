from datetime import UTC, datetime

import pytest

from plaza2.errors import InputError
from plaza2.feeds.times import digits_to_ns, to_ns

SECOND = 1696935956 * 10**9


@pytest.mark.parametrize(
    ("given", "more"),
    [
        ("2023-10-10T14:05:56", 0),
        (" 2023-10-10\xa014:05:56,62 ", 620_000_000),
        ("2023-10-10t11:05:56.620084823z", 620_084_823),
        ("2023-10-10T12:05:56.0000001+01:00", 100),
        ("1696935956620084823", 620_084_823),
        (datetime(2023, 10, 10, 11, 5, 56, 1, UTC), 1000),
    ],
)
def test_a_time_is_read_to_the_nanosecond_and_is_moscows_without_a_zone(given, more):
    assert to_ns(given) == SECOND + more


@pytest.mark.parametrize(
    "given", ["", "14:05", "10.10.2023", "1696935956", "20231010110556620", "2023-13-01"]
)
def test_an_unclear_time_is_refused(given):
    with pytest.raises(InputError, match="Write it like"):
        to_ns(given)


def test_fast_times_are_digits_in_utc():
    found = [digits_to_ns(n) for n in (20231010110556620, 231010110556620, 231010110556620084, 0, 10**17 - 1)]
    assert found == [SECOND + 620_000_000, SECOND + 620_000_000, SECOND + 620_084_000, None, None]
