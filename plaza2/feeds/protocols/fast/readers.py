"""A function for each template, with every field's decoding written out in line.

In it, `d` is the data and `p` the place; `D` holds the dictionaries; `m` and `k` with a number are a presence
map and its next bit. Names and values from the templates' file are only ever passed in as constants.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from plaza2.feeds.protocols.decoding import Memo, compile_function, decimals
from plaza2.feeds.protocols.fast.templates import INTEGERS, Dynamic, Instruction, Nested, Scalar, Split
from plaza2.feeds.protocols.messages import MAX_PACKET_BYTES

# From the data, the place, the presence map, its next bit and the dictionaries: the fields and the new place.
Reader = Callable[[Sequence[int], int, int, int, dict[int, Any]], tuple[dict[str, Any], int]]

# Slots of our own in the dictionaries: the last template's id, and how many more entries a message may have.
TEMPLATE_SLOT, BUDGET_SLOT = 0, -1
_UNDEFINED = object()


def presence_map(d: Sequence[int], p: int) -> tuple[int, int, int]:
    """The map, its first bit, and the new place."""
    if (bits := d[p]) > 127:
        return bits - 128, 64, p + 1
    bits = 0
    for count, byte in enumerate(d[p : p + 64], 1):
        bits = bits << 7 | byte & 127
        if byte > 127:
            return bits, 1 << 7 * count - 1, p + count
    raise ValueError("a presence map does not end")


def _ascii(d: Sequence[int], p: int, nullable: bool) -> tuple[str | None, int]:
    start = p
    while d[p] < 128:
        p += 1
        if p - start > MAX_PACKET_BYTES:
            raise ValueError("a string does not end")
    text = bytes((*d[start:p], d[p] & 127)).decode()
    # Leading zeros tell null and the empty string from text.
    if nullable and text[0] == "\0":
        text = text[1:]
        if not text:
            return None, p + 1
    return text.removeprefix("\0"), p + 1


def _spliced(base: Any, cut: int, part: Any) -> Any:
    count = cut if cut >= 0 else -cut - 1
    if count > len(base) or len(base) + len(part) > MAX_PACKET_BYTES:
        raise ValueError("a string's delta does not fit")
    return base[: len(base) - count] + part if cut >= 0 else part + base[count:]


def _scale(exponent: int) -> Memo:
    if not -63 <= exponent <= 63:
        raise ValueError("a decimal's exponent is out of range")
    return decimals(exponent)


def _fail(cause: str) -> None:
    raise ValueError(cause)


def make_reader(
    body: list[Instruction], read_segment: Callable[..., tuple[int, str, dict[str, Any], int]]
) -> Reader:
    """It raises ValueError or IndexError for bytes that do not fit."""
    writer = _Writer()
    with writer.block("def read(d, p, m0, k0, D):"):
        writer.body(body, 0, 0)
        writer.add("return f0, p")
    helpers = {
        "pmap": presence_map,
        "ascii": _ascii,
        "spliced": _spliced,
        "fail": _fail,
        "segment": read_segment,
    }
    letters = ["", *map(chr, range(1, 128))]
    names = {
        **writer.constants,
        **helpers,
        "SCALES": Memo(_scale),
        "LETTERS": letters,
        "UNDEFINED": _UNDEFINED,
    }
    reader: Reader = compile_function(writer.lines, names)
    return reader


def takes_bit(item: Instruction | None) -> bool:
    if isinstance(item, Scalar):
        return item.optional if item.operator == "constant" else item.operator not in (None, "delta")
    if isinstance(item, Split):
        return takes_bit(item.exponent) or takes_bit(item.mantissa)
    return isinstance(item, Nested) and (takes_bit(item.length) if item.length else item.optional)


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.constants: dict[str, Any] = {}
        self._indent = ""

    def add(self, *lines: str) -> None:
        self.lines += (self._indent + line for line in lines)

    @contextmanager
    def block(self, head: str | None) -> Iterator[None]:
        outer = self._indent
        if head:
            self.add(head)
            self._indent += " "
        yield
        self._indent = outer

    def constant(self, value: Any) -> str:
        self.constants[name := f"c{len(self.constants)}"] = value
        return name

    def body(self, body: list[Instruction], level: int, pmap: int) -> None:
        self.add(f"f{level} = {{}}")
        for item in body:
            if isinstance(item, Dynamic):
                self.add(f"_, n, f{level}[n], p = segment(d, p, D)")
                continue
            target = f"f{level}[{self.constant(item.name)}]"
            if isinstance(item, Nested):
                self._nested(item, target, level + 1, pmap)
            elif isinstance(item, Split):
                self._scalar(item.exponent, pmap)
                with self.block("if v is not None:"):
                    self.add("e = v")
                    self._scalar(item.mantissa, pmap)
                    self.add(f"{target} = SCALES[e][v]")
            elif item.operator == "constant" and not item.optional and _presented(item) == "v":
                self.add(f"{target} = {self.constant(item.initial)}")
            elif item.operator is None and (item.optional or item.kind in INTEGERS):
                self._plain(item, target)
            else:
                self._scalar(item, pmap)
                self.add(f"{'if v is not None: ' * item.optional}{target} = {_presented(item)}")

    def _plain(self, item: Scalar, target: str) -> None:
        """A field with no operator. Most are absent or one byte long, so those cases come first."""
        if item.optional:
            self.add("if d[p] == 128: p += 1")
        with self.block("else:" if item.optional else None):
            if item.kind in INTEGERS:
                self._integer(item.kind.startswith("int"), item.optional, target)
            elif item.kind == "decimal":
                self._integer(True, item.optional)
                with self.block("if v is not None:"):
                    self.add("e = v")
                    self._integer(True, False)
                    self.add(f"{target} = SCALES[e][v]")
            else:
                self._value(item.kind, item.optional)
                self.add(f"if v is not None: {target} = {_presented(item)}")

    def _nested(self, item: Nested, target: str, level: int, pmap: int) -> None:
        if item.length:
            self._scalar(item.length, pmap)
        elif item.optional:
            self.add(f"v = m{pmap} & k{pmap} or None", f"k{pmap} >>= 1")
        with self.block("if v is not None:" if item.optional else None):
            if item.length:
                self.add(
                    f"D[{BUDGET_SLOT}] -= v",
                    f"if v < 0 or D[{BUDGET_SLOT}] < 0: fail('a sequence is too long')",
                    f"{target} = s{level} = []",
                )
            with self.block("for _ in range(v):" if item.length else None):
                if any(map(takes_bit, item.body)):
                    self.add(f"m{level}, k{level}, p = pmap(d, p)")
                self.body(item.body, level, level)
                self.add(f"s{level}.append(f{level})" if item.length else f"{target} = f{level}")

    def _scalar(self, item: Scalar, pmap: int) -> None:
        """Leaves the value in `v`, which is None if the field is absent."""
        initial, slot = self.constant(item.initial), f"D[{item.slot:d}]"
        if takes_bit(item):
            self.add(f"x = m{pmap} & k{pmap}", f"k{pmap} >>= 1")
        if item.operator is None:
            self._value(item.kind, item.optional)
        elif item.operator == "constant":
            self.add(f"v = {initial}" + " if x else None" * item.optional)
        elif item.operator == "delta":
            self._delta(item)
        elif item.operator == "default":
            self.add(f"v = {initial}")
            with self.block("if x:"):
                self._value(item.kind, item.optional)
        else:
            with self.block("if x:"):
                self._value(item.kind, item.optional)
                if item.operator == "tail":
                    with self.block("if v is not None:"):
                        self.add(
                            f"w = D.get({item.slot:d})", f"if w is None: w = {self.constant(_base(item))}"
                        )
                        self.add("v = w[: max(0, len(w) - len(v))] + v")
                self.add(f"{slot} = v")
            with self.block("else:"):
                self.add(f"v = D.get({item.slot:d}, UNDEFINED)", f"if v is UNDEFINED: v = {slot} = {initial}")
                if item.operator == "increment":
                    low, bits = INTEGERS[item.kind]
                    self.add(f"elif v is not None: v = {slot} = (v + 1 - {low}) % {1 << bits} + {low}")
                if not item.optional:
                    self.add("if v is None: fail('a mandatory field has no value to copy')")

    def _delta(self, item: Scalar) -> None:
        self._integer(True, item.optional)
        with self.block("if v is not None:"):
            self.add(f"w = D.get({item.slot:d}, {self.constant(_base(item))})")
            self.add("if w is None: fail('a delta has no base')")
            if item.kind in INTEGERS:
                self.add("v += w")
            else:
                self.add("e = v")
                self._value("int64" if item.kind == "decimal" else item.kind, False)
                self.add("v = (w[0] + e, w[1] + v)" if item.kind == "decimal" else "v = spliced(w, e, v)")
            self.add(f"D[{item.slot:d}] = v")

    def _value(self, kind: str, nullable: bool) -> None:
        if kind in INTEGERS:
            self._integer(kind.startswith("int"), nullable)
        elif kind == "ascii":
            self.add(
                "b = d[p]",
                "if b > 128: v = LETTERS[b - 128]; p += 1",
                f"else: v, p = ascii(d, p, {nullable})",
            )
        else:
            self._integer(kind == "decimal", nullable)
            with self.block("if v is not None:"):
                if kind == "decimal":
                    self.add("y = v")
                    self._integer(True, False)
                    self.add("v = (y, v)")
                else:
                    self.add(f"if v > {MAX_PACKET_BYTES} or p + v > len(d): fail('a string does not fit')")
                    self.add("p += v", "v = bytes(d[p - v : p])")

    def _integer(self, signed: bool, nullable: bool, target: str = "v") -> None:
        """A null makes `v` None. Another `target` is left unset by one, whose byte 128 is not expected."""
        short = f"b - {128 + nullable}"
        if nullable and target == "v":
            short += " if b > 128 else None"
        self.add("b = d[p]", f"if b > 127: {target} = {'b - 256 if b > 191 else ' * signed}{short}; p += 1")
        with self.block("else:"):
            self.add("v = b - 128 if b > 63 else b" if signed else "v = b")
            # Written out, which is faster than a loop. Ten bytes hold 64 bits, and a sign or a null.
            outer = self._indent
            for count in range(2, 11):
                self.add(f"b = d[p + {count - 1}]")
                self.add(f"if b > 127: v = v * 128 + (b - 128); p += {count}", "else:")
                self._indent += " "
                self.add("v = v * 128 + b")
            self.add("fail('a number does not end')")
            self._indent = outer
            if nullable:
                self.add(f"if v > 0: {target} = v - 1", f"elif v: {target} = v", "else: v = None")
            elif target != "v":
                self.add(f"{target} = v")


def _base(item: Scalar) -> Any:
    empty = {"decimal": (0, 0), "ascii": "", "unicode": b"", "bytes": b""}.get(item.kind, 0)
    return empty if item.initial is None else item.initial


def _presented(item: Scalar) -> str:
    return {"decimal": "SCALES[v[0]][v[1]]", "unicode": "v.decode('utf-8', 'replace')"}.get(item.kind, "v")
