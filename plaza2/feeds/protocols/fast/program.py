"""The templates as steps for the C core, and the calls that decode datagrams with them.

The core takes only usual datagrams, which native/fast.h defines. Python's readers take all the others.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.fast.readers import takes_bit
from plaza2.feeds.protocols.fast.templates import (
    INTEGERS,
    Dynamic,
    Instruction,
    Nested,
    Scalar,
    Split,
    Template,
)

# A mark is this plus a decimal's exponent, or 0 for an absent field.
MARK = 128
_LOWEST, _HIGHEST = -(1 << 63), (1 << 63) - 1
_ROLES = {"MsgSeqNum": "FAST_NUMBER", "SendingTime": "FAST_SENT"}


class FastField(NamedTuple):
    """One field of a template, as the C core decodes it.

    `kind` is integer, decimal, text, bytes, sequence or group. `place` is its step's, and its column's.
    """

    name: str
    kind: str
    place: int
    inner: "list[FastField]"


class Layout(NamedTuple):
    """One template as steps for the C core. `words` are the strings that the template itself gives."""

    template: int
    name: str
    fields: list[FastField]
    steps: list[dict[str, Any]]
    slots: int
    words: list[str | bytes]


class Heads(NamedTuple):
    """What a scan found, with an item for each datagram.

    `layout` and `reset` are places in `Program.kinds`, or -1.
    """

    layout: Integers
    reset: Integers
    sequence: Integers
    sent: Integers
    entries: Integers


class Columns(NamedTuple):
    """The decoded fields of datagrams that have one layout.

    All but `words` are by a field's place. A string's number is its place in `words`, which end with None.

    `rows` counts the entries of a sequence or a group, and `filled` the values that are present. Where
    that is 0, the column's numbers have not been written.
    """

    numbers: Integers
    marks: NDArray[np.uint8]
    rows: list[int]
    filled: list[int]
    words: NDArray[np.object_]


class Program:
    """A feed's templates, compiled for the C core.

    `kinds` are the layouts of the templates that the core can take.
    """

    def __init__(self, core: Any, templates: Mapping[int, Template], preamble: bool) -> None:
        self._ffi, self._lib, self._preamble = core.ffi, core.lib, preamble
        self.kinds = list(_layouts(core.lib, templates))
        # The table only points to the steps, so they are kept here.
        self._steps = [self._ffi.new("fast_step[]", layout.steps) for layout in self.kinds]
        rows = zip(self.kinds, self._steps, strict=True)
        self._table = self._ffi.new("fast_template[]", [(a.template, b, len(b), a.slots) for a, b in rows])

    def scan(self, data: bytes, starts: Integers, lengths: Integers) -> Heads:
        """Checks every field of each datagram, and keeps none."""
        return self._decode(data, starts, lengths, self._ffi.NULL)

    def columns(self, place: int, data: bytes, starts: Integers, lengths: Integers, entries: int) -> Columns:
        """Of datagrams that `scan` found to have this layout, and so many entries in all."""
        layout, pointer = self.kinds[place], self._ffi.from_buffer
        shape = len(layout.steps), max(len(starts), entries)
        numbers, marks = np.empty(shape, np.int64), np.zeros(shape, np.uint8)
        rows, filled = np.zeros((2, len(layout.steps)), np.int64)
        spans = np.empty((len(layout.words) + int(lengths.sum()), 3), np.int64)
        out = self._ffi.new("fast_columns *", {"capacity": shape[1], "word_count": len(layout.words)})
        out.numbers, out.rows, out.filled = (pointer("int64_t[]", a) for a in (numbers, rows, filled))
        out.marks, out.words = pointer("uint8_t[]", marks), pointer("fast_word[]", spans)
        self._decode(data, starts, lengths, out)
        found = spans[len(layout.words) : out.word_count].tolist()
        words = [*layout.words, *(self._word(data[at : at + size], kind) for at, size, kind in found)]
        return Columns(numbers, marks, rows.tolist(), filled.tolist(), np.array([*words, None], object))

    def _word(self, raw: bytes, kind: int) -> str | bytes:
        if kind == self._lib.FAST_ASCII:
            return raw[:-1].decode() + chr(raw[-1] & 127) if raw else ""
        return raw.decode("utf-8", "replace") if kind == self._lib.FAST_UNICODE else raw

    def _decode(self, data: bytes, starts: Integers, lengths: Integers, out: Any) -> Heads:
        heads, pointer = np.empty((len(starts), len(Heads._fields)), np.int64), self._ffi.from_buffer
        self._lib.fast_decode(
            self._table,
            len(self._table),
            self._preamble,
            pointer("uint8_t[]", data),
            pointer("int64_t[]", np.ascontiguousarray(starts, np.int64)),
            pointer("int64_t[]", np.ascontiguousarray(lengths, np.int64)),
            len(starts),
            pointer("fast_head[]", heads),
            out,
        )
        return Heads(*heads.T)


class _Unusual(Exception):
    """A sign that the template is left to Python."""


def _layouts(lib: Any, templates: Mapping[int, Template]) -> Iterator[Layout]:
    for number, (name, resets, body) in sorted(templates.items()):
        compiler = _Compiler(lib)
        try:
            fields = compiler.body(body, top=True)
        except _Unusual:
            continue
        for place, step in enumerate(compiler.steps):
            step["place"] = place
        if 0 <= number < 1 << 32 and len(compiler.steps) <= lib.FAST_MAX_STEPS and (body or resets):
            yield Layout(number, name, fields, compiler.steps, len(compiler.slots), compiler.words)


class _Compiler:
    def __init__(self, lib: Any) -> None:
        self._lib = lib
        self.steps: list[dict[str, Any]] = []
        self.slots: dict[int, int] = {}
        self.words: list[str | bytes] = []

    def body(self, body: list[Instruction], top: bool = False) -> list[FastField]:
        fields = [self._field(item, top) for item in body]
        if len({field.name for field in fields}) < len(fields):
            raise _Unusual
        return fields

    def _field(self, item: Instruction, top: bool) -> FastField:
        place, lib, inner = len(self.steps), self._lib, []
        if isinstance(item, Dynamic):
            raise _Unusual
        if isinstance(item, Split):
            kind = "decimal"
            self.steps.append({"kind": lib.FAST_SPLIT, "inner": 2, "low": _LOWEST, "high": _HIGHEST})
            self.steps += self._scalar(item.exponent), self._scalar(item.mantissa)
        elif isinstance(item, Nested):
            kind = "sequence" if item.length else "group"
            step = self._scalar(item.length) if item.length else {"optional": item.optional, "high": 1}
            self.steps.append(step)
            inner = self.body(item.body)
            step["kind"] = lib.FAST_SEQUENCE if item.length else lib.FAST_GROUP
            step["inner"], step["has_map"] = len(self.steps) - place - 1, any(map(takes_bit, item.body))
        else:
            self.steps.append(step := self._scalar(item))
            kind = "text" if item.kind in ("ascii", "unicode") else item.kind
            if item.kind in INTEGERS:
                kind = "integer"
                step["role"] = getattr(lib, _ROLES[item.name]) if top and item.name in _ROLES else 0
        return FastField(item.name, kind, place, inner)

    def _scalar(self, item: Scalar) -> dict[str, Any]:
        kind, low, high, number, exponent = item.kind, _LOWEST, _HIGHEST, item.initial or 0, 0
        if kind in INTEGERS:
            low, bits = INTEGERS[kind]
            kind, high = "signed" if low else "unsigned", min(low + (1 << bits) - 1, _HIGHEST)
        elif kind == "decimal":
            exponent, number = item.initial or (0, 0)
        elif item.operator in ("delta", "tail"):
            raise _Unusual
        elif item.initial is not None:
            number = len(self.words)
            self.words.append(item.initial.decode("utf-8", "replace") if kind == "unicode" else item.initial)
        if not (low <= number <= high and -63 <= exponent <= 63):
            raise _Unusual
        remembers = item.operator in ("copy", "increment", "delta")
        return {
            "kind": getattr(self._lib, f"FAST_{kind.upper()}"),
            "rule": getattr(self._lib, f"FAST_{(item.operator or 'plain').upper()}"),
            "optional": item.optional,
            "takes_bit": takes_bit(item),
            "slot": self.slots.setdefault(item.slot, len(self.slots)) if remembers else 0,
            "low": low,
            "high": high,
            "initial": {"number": number, "exponent": exponent, "present": item.initial is not None},
        }
