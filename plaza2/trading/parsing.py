"""Parsing values as people type them, and as spreadsheets save them."""

import re
from collections.abc import Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from plaza2.errors import InputError

if TYPE_CHECKING:
    from plaza2.scheme.model import MessageLayout

_CODE_FIELDS = ("code", "client_code", "client_code_check", "code_from", "code_to", "code_bf", "bf_code")
_GAP = "[ \xa0\u202f]"
# Each form of a number: its whole part, with whatever groups the thousands, and its fraction.
_FORMS = [
    re.compile(form)
    for form in (
        r"([0-9]+)(?:[.,]([0-9]+))?",
        rf"([0-9]{{1,3}}(?:{_GAP}[0-9]{{3}})+)(?:[.,]([0-9]+))?",
        r"([0-9]{1,3}(?:,[0-9]{3})+)(?:\.([0-9]+))?",
        r"([0-9]{1,3}(?:\.[0-9]{3})+)(?:,([0-9]+))?",
    )
]


def number(text: str) -> Decimal:
    """`12,50` is 12.50. `1,250` could be either of two numbers, so it is refused."""
    signed = text.strip().replace("\u2212", "-")
    digits = signed[1:] if signed.startswith(("-", "+")) else signed
    if re.fullmatch("[1-9][0-9]{0,2},[0-9]{3}", digits):
        raise InputError(
            f"{signed} is ambiguous. Write {signed.replace(',', '')} or {signed.replace(',', '.')}"
        )
    for form in _FORMS if len(digits) <= 60 else ():
        if match := form.fullmatch(digits):
            whole = re.sub("[^0-9]", "", match[1])
            return Decimal(f"{'-' * signed.startswith('-')}{whole}{'.' + match[2] if match[2] else ''}")
    raise InputError(f"{text[:40]!r} is not a number")


def whole_number(text: str) -> int:
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}", text.strip()):
        raise InputError(f"{text.strip()} is ambiguous. Write the whole number without a point")
    value = number(text)
    if value != int(value):
        raise InputError(f"{text.strip()} is not a whole number")
    return int(value)


def day(text: str) -> date:
    for pattern, form in (
        (r"\d{4}-\d\d-\d\d", "%Y-%m-%d"),
        (r"\d{8}", "%Y%m%d"),
        (r"\d\d?\.\d\d\.\d{4}", "%d.%m.%Y"),
    ):
        if re.fullmatch(pattern, text.strip()):
            try:
                return datetime.strptime(text.strip(), form).date()
            except ValueError:
                break
    raise InputError(f"{text[:40]!r} is not a date. Write YYYY-MM-DD or DD.MM.YYYY")


def field_values(message: "MessageLayout", texts: Mapping[str, str]) -> dict[str, Any]:
    """Each text as the value that its field takes. A field that the catalogue lacks stays text."""
    from plaza2.scheme.types import Kind
    from plaza2.trading.checks import NUMBER_FIELDS

    values: dict[str, Any] = dict(texts)
    for name, text in texts.items():
        if (field := message.by_name.get(name)) is None:
            continue
        try:
            if field.type.kind is Kind.INTEGER:
                values[name] = whole_number(text)
            elif text and name in NUMBER_FIELDS:
                values[name] = number(text)
            elif text and name == "date_exp":
                values[name] = day(text)
            elif name in _CODE_FIELDS and text.isdigit() and len(text) < field.type.length:
                whole = text.zfill(field.type.length)
                raise InputError(
                    f"{text} is too short for a code. If a spreadsheet dropped zeros, write {whole}"
                )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return values
