"""The feeds' ways to write a time, a whole array at once. All are in UTC.

Each function takes int64 and gives the result, and which of the values were times at all.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DAY_NS = 86_400 * 10**9
# By the count of digits: how many of them are the fraction, and what a two-digit year lacks.
_DIGIT_FORMS = {14: (0, 0), 15: (3, 20_000_000), 17: (3, 0), 18: (6, 20_000_000)}
# Nanoseconds in 64 bits end in 2262.
_LAST_DAY = (1 << 63) // DAY_NS - 1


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
