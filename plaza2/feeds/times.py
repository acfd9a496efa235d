"""The feeds' and the user's ways of writing a time, as nanoseconds since 1970. The feeds' are in UTC.

A function of arrays takes int64 and gives the result, and which of the values were times at all.
"""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plaza2.errors import InputError
from plaza2.scheme.values import EXCHANGE_ZONE

Array = NDArray[Any]

DAY_NS = 86_400 * 10**9
# By the count of digits: how many of them are the fraction, and what a two-digit year lacks.
_DIGIT_FORMS = {14: (0, 0), 15: (3, 20_000_000), 17: (3, 0), 18: (6, 20_000_000)}
# Nanoseconds in 64 bits end in 2262.
_LAST_DAY = (1 << 63) // DAY_NS - 1
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def digits_to_ns(digits: int) -> int | None:
    """A time written as the digits YYYYMMDDHHMMSSsss, or as on the other markets. None if it is none."""
    if (form := _DIGIT_FORMS.get(len(str(digits)))) is None:
        return None
    places, century = form
    seconds, fraction = divmod(digits, 10**places)
    start = _second(seconds + century * 10**6)
    return None if start is None else start + int(fraction * 10 ** (9 - places))


def clock_to_ns(digits: int) -> int:
    """From HHMMSS and nine more digits, or three as FAST once had them, to nanoseconds since midnight."""
    whole, part = divmod(digits if digits >= 10**9 else digits * 10**6, 10**9)
    return (whole // 10_000 * 3600 + whole // 100 % 100 * 60 + whole % 100) * 10**9 + part


@lru_cache(1024)
def _second(digits: int) -> int | None:
    try:
        return to_ns(datetime.strptime(str(digits), "%Y%m%d%H%M%S").replace(tzinfo=UTC))
    except ValueError:
        return None


def to_ns(moment: int | str | datetime) -> int:
    """From nanoseconds, a datetime or ISO 8601 text. With no zone it is Moscow time. Raises InputError."""
    if isinstance(moment, datetime):
        aware = moment if moment.tzinfo else moment.replace(tzinfo=EXCHANGE_ZONE)
        return (aware - _EPOCH) // timedelta(microseconds=1) * 1000 + getattr(moment, "nanosecond", 0)
    if not isinstance(moment, str):
        return moment
    text = " ".join(moment.split()).upper()
    if re.fullmatch(r"[0-9]{19}", text):
        return int(text)
    # Python would drop the digits beyond microseconds.
    fraction = re.search(r"[.,][0-9]{6}([0-9]{1,3})", text)
    try:
        if not re.match(r"[0-9]{4}-|[0-9]{8}(T|$)", text):
            raise ValueError
        return to_ns(datetime.fromisoformat(text)) + (int(fraction[1].ljust(3, "0")) if fraction else 0)
    except ValueError:
        raise InputError(
            f"{moment!r} is not a date and time. Write it like 2023-10-10T14:05:56.62, which is Moscow time "
            "unless it ends with Z or an offset, or as the 19 digits of nanoseconds since 1970."
        ) from None


def _divided(values: Array, divisor: int) -> tuple[Array, Array]:
    """Several times quicker than NumPy's `divmod` and `%`."""
    whole = values // divisor
    return whole, values - whole * divisor


def days(digits: Array) -> tuple[Array, Array]:
    """From YYYYMMDD to days since the epoch."""
    if len(digits) > 1 and digits.min() == digits.max():
        found, valid = days(digits[:1])
        return found.repeat(len(digits)), valid.repeat(len(digits))
    rest, day = _divided(digits, 100)
    year, month = _divided(rest, 100)
    valid = (year >= 1000) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("M8[M]")
    found = months.astype("M8[D]").astype("i8") + day - 1
    return found, valid & (found < (months + 1).astype("M8[D]").astype("i8"))


def since_midnight(digits: Array, fraction: int) -> tuple[Array, Array]:
    """From HHMMSS and `fraction` more digits to nanoseconds."""
    whole, part = _divided(digits, 10**fraction)
    rest, second = _divided(whole, 100)
    hour, minute = _divided(rest, 100)
    valid = (digits >= 0) & (hour < 24) & (minute < 60) & (second < 60)
    return (hour * 3600 + minute * 60 + second) * 10**9 + part * 10 ** (9 - fraction), valid


def on_day(day: Array, clock: Array) -> tuple[Array, Array]:
    return day * DAY_NS + clock, (day >= -_LAST_DAY) & (day <= _LAST_DAY)


def moments(values: Array) -> tuple[Array, Array]:
    """To nanoseconds since the epoch. The forms differ in length, so none can be taken for another.

    SPECTRA writes YYYYMMDDHHMMSSsss, and the currency and equity markets YYMMDDHHMMSSssssss. Where the
    exchange does not say whether a field has digits or nanoseconds, both read rightly.
    """
    found, valid = values.copy(), values >= 10**18
    for length, (fraction, century) in _DIGIT_FORMS.items():
        chosen = (values >= 10 ** (length - 1)) & (values < 10**length)
        if chosen.any():
            date, time = _divided(values[chosen], 10 ** (6 + fraction))
            (day, is_day), (clock, is_clock) = days(date + century), since_midnight(time, fraction)
            found[chosen], in_range = on_day(day, clock)
            valid[chosen] = is_day & is_clock & in_range
    return found, valid
