"""What a cell's text can mean, as the exchange or a spreadsheet spells numbers, dates and times."""

import re
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from functools import lru_cache

_SPACE_IN_NUMBER = re.compile("(?<=[0-9])[ \xa0\u202f\u2009'\u2019](?=[0-9]{3}(?![0-9]))")
# By the decimal mark.
_NUMBERS = {
    point: re.compile(
        rf"[-+]?(?=.?[0-9])([0-9]*|[1-9][0-9]{{0,2}}(\{group}[0-9]{{3}})+)(\{point}[0-9]*)?([eE]-[0-9]{{1,2}})?"
    )
    for point, group in (".,", ",.")
}
_ROUNDED = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?[eEеЕ]\+?[0-9]+")
_TIME = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)?", re.ASCII)
_TIME_AFTER_DATE = re.compile(rf"(?:,? +|t){_TIME.pattern}$", re.ASCII)
_MONTHS = {
    name: number % 12 + 1
    for number, name in enumerate(
        re.findall(
            r"\w+",
            "jan feb mar apr may jun jul aug sep oct nov dec янв фев мар апр май июн июл авг сен окт ноя дек",
        )
    )
} | {"мая": 5}
_EXCEL_EPOCH = date(1899, 12, 30)
_YEARS = range(1990, 2100)


def is_rounded(text: str) -> bool:
    """Whether it is a long number as Excel shows it, such as 1,9E+18."""
    return bool(_ROUNDED.fullmatch(text))


def number_readings(text: str) -> dict[str, Decimal]:
    """The number, under each decimal mark with which the text is one."""
    text = _SPACE_IN_NUMBER.sub("", text).replace("\u2212", "-").removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    return {
        point: Decimal(text.replace(group, "").replace(point, "."))
        for point, group in (".,", ",.")
        if _NUMBERS[point].fullmatch(text)
    }


@lru_cache(maxsize=256)
def date_readings(text: str) -> dict[str, date]:
    """The date, under each order of its parts with which the text is one: "ymd", "dmy" or "mdy"."""
    text = _TIME_AFTER_DATE.sub("", text.lower()).removeprefix("'")
    orders, parts = ["ymd"], re.split("[-/., ]+", text)
    if re.fullmatch("[34][0-9]{4}", text):
        return {"ymd": _EXCEL_EPOCH + timedelta(days=int(text))}
    if re.fullmatch("[0-9]{8}", text):
        parts = [text[:4], text[4:6], text[6:]]
    elif len(parts) != 3:
        return {}
    elif parts[0][:3] in _MONTHS:
        orders = ["mdy"]
    elif len(parts[0]) < 4:
        # No country puts the month first between dots.
        orders = ["dmy"] if "." in text or parts[1][:3] in _MONTHS else ["dmy", "mdy", "ymd"]
    found = {}
    for order in orders:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        with suppress(ValueError, OverflowError):
            full_year = int(year) + (2000 if len(year) == 2 else 0)
            if full_year in _YEARS:
                found[order] = date(full_year, _MONTHS.get(month[:3]) or int(month), int(day))
    return found


def time_reading(text: str) -> time | None:
    match = _TIME.fullmatch(text.lower()) or _TIME_AFTER_DATE.search(text.lower())
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[5] and hour <= 12:
        hour = hour % 12 + (12 if match[5] == "pm" else 0)
    try:
        return time(hour, minute, second, int((match[4] or "").ljust(6, "0")[:6]))
    except ValueError:
        return None
