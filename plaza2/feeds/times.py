"""The feeds' and the user's ways of writing a time, as nanoseconds since 1970."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from plaza2.errors import InputError
from plaza2.scheme.values import EXCHANGE_ZONE

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# By the number of digits, how many are a fraction of a second. With 15 or 18, the year has only two.
_FRACTION_DIGITS = {14: 0, 15: 3, 17: 3, 18: 6}


def digits_to_ns(digits: int) -> int | None:
    """A UTC time written as the digits YYYYMMDDHHMMSSsss, or as on the other markets. None if it is none."""
    if (places := _FRACTION_DIGITS.get(len(str(digits)))) is None:
        return None
    seconds, fraction = divmod(digits, 10**places)
    start = _second(seconds if seconds >= 10**12 else seconds + 20 * 10**12)
    return None if start is None else start + int(fraction * 10 ** (9 - places))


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
