"""Scheme files in CGate's ini grammar. Keys repeat there, so configparser cannot read them."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from plaza2.errors import InputError
from plaza2.files import read_text
from plaza2.scheme.model import Index, MessageLayout, Scheme, lay_out
from plaza2.scheme.types import FieldType, Kind, parse_type
from plaza2.scheme.values import encode

# The exchange's largest files are a small fraction of this.
MAX_FILE_BYTES = 2 << 20
MAX_LINE_LENGTH = 4096
# One short line can declare a field of a megabyte, and its default takes that much memory.
MAX_DEFAULT_BYTES = 16 << 20

_NAME = re.compile("[A-Za-z_][A-Za-z0-9_]*")
_KEY = re.compile("[A-Za-z0-9_.-]+")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_HEADER_FORMS = "[dbscheme:NAME] or [table:NAME:TABLE]"


class _Entry(NamedTuple):
    line: int
    key: str
    value: str


@dataclass
class _Section:
    line: int
    names: list[str]
    entries: list[_Entry] = field(default_factory=list)


def read_schemes(path: str | os.PathLike[str]) -> dict[str, Scheme]:
    """Returns the schemes of the ini file at `path`, by their names as written there.

    Going through a scheme gives its tables or messages, each with a `name`, a `size` and `fields`. Raises
    InputError, with the line and the cause, for a file that cannot be read.
    """
    return parse_schemes(read_text(path, limit=MAX_FILE_BYTES, what="scheme file"), os.fspath(path))


def parse_schemes(text: str, source: str) -> dict[str, Scheme]:
    """The schemes in `text`. A fault raises InputError with `source`, the line and the cause."""
    if len(text) > MAX_FILE_BYTES:
        raise InputError(f"{source} is longer than the limit of {MAX_FILE_BYTES:,} characters")
    return _Parser(source).parse(text)


class _Parser:
    def __init__(self, source: str) -> None:
        self._source = source
        self._sections: dict[tuple[str, ...], _Section] = {}
        self._default_bytes = 0

    @contextmanager
    def _at(self, line: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._source}, line {line}: {error}") from None

    def parse(self, text: str) -> dict[str, Scheme]:
        section = None
        # Not splitlines(), which also breaks at characters that editors do not count as line ends.
        for number, raw in enumerate(re.split("\r\n|\r|\n", text), 1):
            # Files joined end to end keep their byte-order marks.
            line = raw.lstrip("\ufeff").strip()
            if not line or line.startswith(";"):
                continue
            with self._at(number):
                if len(line) > MAX_LINE_LENGTH:
                    raise InputError(f"the line is longer than {MAX_LINE_LENGTH} characters")
                if line.startswith("#"):
                    raise InputError("# does not begin a comment; use ;")
                if line.startswith("["):
                    section = self._open_section(number, line)
                elif section is None:
                    raise InputError(f"expected {_HEADER_FORMS}, found {_quoted(line)}")
                else:
                    section.entries.append(_entry(number, line))
        schemes = [self._scheme(item) for key, item in self._sections.items() if key[0] == "dbscheme"]
        if not schemes:
            raise InputError(f"{self._source}, line 1: the file has no [dbscheme:NAME] section")
        return {scheme.name: scheme for scheme in schemes}

    def _open_section(self, number: int, line: str) -> _Section:
        kind, *names = (part.strip() for part in line[1:-1].split(":"))
        if (
            not line.endswith("]")
            or len(names) != {"dbscheme": 1, "table": 2}.get(kind.lower(), 0)
            or not all(_KEY.fullmatch(part) for part in (kind, *names))
        ):
            raise InputError(f"expected {_HEADER_FORMS}, found {_quoted(line)}")
        section = _Section(number, names)
        # A section with a plain name holds settings, which may share the file.
        if names:
            first = self._sections.setdefault(tuple(part.lower() for part in (kind, *names)), section)
            if first is not section:
                raise InputError(f"{line} repeats the section of line {first.line}")
        return section

    def _scheme(self, section: _Section) -> Scheme:
        (name,) = section.names
        messages: dict[str, MessageLayout] = {}
        hints = {}
        for line, key, value in section.entries:
            if key.lower() != "table":
                with self._at(line):
                    if key.lower() == "field":
                        raise InputError(f"a field belongs in a [table:{name}:TABLE] section")
                hints[key] = value
                continue
            with self._at(line):
                _check_name(value, "table")
                if value.lower() in messages:
                    raise InputError(f"table {value} is listed twice")
                if (table := self._sections.get(("table", name.lower(), value.lower()))) is None:
                    raise InputError(f"table {value} has no [table:{name}:{value}] section")
            messages[value.lower()] = self._message(value, table)
        with self._at(section.line):
            if not messages:
                raise InputError(f"scheme {name} has no table= line")
        return Scheme(name, tuple(messages.values()), hints)

    def _message(self, name: str, section: _Section) -> MessageLayout:
        fields: dict[str, tuple[str, str]] = {}
        defaults, hints = {}, {}
        blank = set()
        message_id = None
        for line, key, value in section.entries:
            with self._at(line):
                match key.lower():
                    case "field":
                        field_name, kind, default = _field(value)
                        if field_name.lower() in fields:
                            raise InputError(f"table {name} already has a field {field_name}")
                        fields[field_name.lower()] = (field_name, kind.name)
                        if default:
                            defaults[field_name] = self._default(field_name, kind, default)
                        elif value.endswith('""'):
                            blank.add(field_name.lower())
                    case "msgid":
                        if message_id is not None:
                            raise InputError(f"table {name} already has a msgid")
                        if not re.fullmatch("[0-9]{1,10}", value) or int(value) >= 1 << 32:
                            raise InputError(f"msgid must be from 0 to 4294967295, not {_quoted(value)}")
                        message_id = int(value)
                    case "table":
                        raise InputError("a table= line belongs in a [dbscheme:NAME] section")
                    case "index":
                        pass  # Read below, since an index may stand before its fields.
                    case _:
                        hints[key] = value
        with self._at(section.line):
            if not fields:
                raise InputError(f"table {name} has no field= line")
        message = lay_out(name, fields.values(), id=message_id or 0, defaults=defaults, hints=hints)
        message = replace(message, blank_defaults=frozenset(blank))
        indexes = []
        for line, key, value in section.entries:
            if key.lower() == "index":
                with self._at(line):
                    indexes.append(_index(value, message))
        return replace(message, indexes=tuple(indexes))

    def _default(self, name: str, kind: FieldType, text: str) -> bytes:
        self._default_bytes += kind.size
        if self._default_bytes > MAX_DEFAULT_BYTES:
            raise InputError(f"the fields with defaults take more than {MAX_DEFAULT_BYTES:,} bytes")
        try:
            return encode(kind, _default_value(kind, text))
        except InputError as error:
            raise InputError(f"the default of {name} does not suit {kind}: {error}") from None


def _entry(number: int, line: str) -> _Entry:
    key, equals, value = (part.strip() for part in line.partition("="))
    if not equals or not _KEY.fullmatch(key):
        raise InputError(f"expected key=value, found {_quoted(line)}")
    return _Entry(number, key, value)


def _field(value: str) -> tuple[str, FieldType, str]:
    """The name, the type and the default, which is empty if there is none."""
    items = value.split(",", 3)
    name, type_name, third, default = items + [""] * (4 - len(items))
    quoted = re.fullmatch('"([^"]*)"', default)
    if ";" in (value.removesuffix(default) if quoted else value):
        raise InputError("a comment must have a line of its own, and a default with ; needs double quotes")
    if any(item != item.strip() for item in items):
        raise InputError("remove the spaces around the commas")
    if not type_name or third:
        raise InputError(f"expected field=name,type or field=name,type,,default, found {_quoted(value)}")
    if not quoted and re.search('[",]', default):
        raise InputError("a default is either bare, with no comma or quote, or wholly in double quotes")
    _check_name(name, "field")
    return name, parse_type(type_name), quoted[1] if quoted else default


def _default_value(kind: FieldType, text: str) -> object:
    match kind.kind:
        case Kind.TEXT:
            return text
        case Kind.INTEGER if re.fullmatch("[+-]?[0-9]{1,30}", text):
            return int(text)
        case Kind.DECIMAL if _NUMBER.fullmatch(text):
            return Decimal(text)
        case Kind.FLOAT if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
            return float(text)
        case Kind.TIME:
            try:
                return datetime.fromisoformat(text.replace("/", "-"))
            except ValueError:
                raise InputError("write a time as 2024/06/21 15:25:07.123") from None
        case Kind.BYTES | Kind.BLOCK:
            raise InputError("a binary field takes no default")
    raise InputError(f"{_quoted(text)} is not a number of that type")


def _index(value: str, message: MessageLayout) -> Index:
    name, *fields = value.split(",")
    if any(item != item.strip() for item in (name, *fields)):
        raise InputError("remove the spaces around the commas")
    unique = bool(fields) and fields[0].upper() == "UNIQUE"
    fields = fields[unique:]
    if not name or not fields:
        raise InputError("expected index=NAME,field,... or index=NAME,UNIQUE,field,...")
    for item in fields:
        if item.lower() not in message.by_name:
            raise InputError(f"the index names {_quoted(item)}, which is not a field of {message.name}")
    return Index(name, tuple(message.by_name[item.lower()].name for item in fields), unique)


def _check_name(name: str, what: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(f"{_quoted(name)} is not a {what} name; use Latin letters, digits and underscores")


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "...")


def format_scheme(scheme: Scheme, name: str = "CustReplScheme") -> str:
    """A stream's scheme as the text of a file. Raises InputError for a name that could add a line to it."""
    lines = [f"[dbscheme:{name}]", *(f"table={table.name}" for table in scheme)]
    for table in scheme:
        for word in (table.name, *(item.name for item in table.fields)):
            _check_name(word, "table or field")
        lines += [
            "",
            f"[table:{name}:{table.name}]",
            *(f"field={item.name},{item.type}" for item in table.fields),
        ]
    return "\n".join(lines) + "\n"
