"""templates.xml, as plain instructions."""

from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple, TypeAlias
from xml.etree.ElementTree import Element

from plaza2.errors import InputError
from plaza2.feeds.xml_files import read_xml

MAX_DEPTH = 6
MAX_FIELDS = 20_000
RESET_ID = 120
INTEGERS = {"uInt32": (0, 32), "uInt64": (0, 64), "int32": (-(1 << 31), 32), "int64": (-(1 << 63), 64)}
_OPERATORS = ("constant", "default", "copy", "increment", "delta", "tail")


class Scalar(NamedTuple):
    """A template's field that has one value.

    `kind` is an integer type, decimal, ascii, unicode or bytes. `slot` is its entry in the dictionaries.

    A decimal's value is (exponent, mantissa), and a unicode string's is bytes.
    """

    name: str
    kind: str
    optional: bool
    operator: str | None
    initial: Any
    slot: int


class Split(NamedTuple):
    """A decimal whose two parts have operators of their own."""

    name: str
    exponent: Scalar
    mantissa: Scalar


class Nested(NamedTuple):
    """A sequence, or with no `length` a group."""

    name: str
    optional: bool
    length: Scalar | None
    body: "list[Instruction]"


class Dynamic(NamedTuple):
    """A reference to whichever template the data names."""


Instruction: TypeAlias = Scalar | Split | Nested | Dynamic


class Template(NamedTuple):
    name: str
    resets: bool
    body: list[Instruction]


class _Scope(NamedTuple):
    dictionary: str
    template: str
    type: str
    depth: int

    def inside(self, element: Element) -> "_Scope":
        if self.depth > MAX_DEPTH:
            raise ValueError(f"{element.get('name')} is nested too deep, or refers to itself")
        named = element.find("typeRef")
        kind = self.type if named is None else named.get("name", "")
        return _Scope(element.get("dictionary", self.dictionary), self.template, kind, self.depth + 1)


def read_templates(path: str) -> dict[int, Template]:
    root = read_xml(path, "FAST templates file")
    reader, found = _Reader(root), {RESET_ID: Template("Reset", True, [])}
    listed = [element for element in root.iter("template") if element.get("id")]
    if not listed:
        raise InputError(f"{path} has no template with an id. Give the exchange's templates.xml.")
    for element in listed:
        name = element.get("name", "")
        try:
            scope = _Scope(root.get("dictionary", "global"), name, "any", 0)
            resets = element.get("reset", "").lower() in ("t", "y", "yes", "true")
            found[int(element.attrib["id"])] = Template(name, resets, reader.body(element, scope))
        except KeyError as error:
            raise InputError(f"{path}: the template {name} cannot be used: {error} is missing") from None
        except (ValueError, InvalidOperation) as error:
            raise InputError(f"{path}: the template {name} cannot be used: {error!r}") from None
    return found


class _Reader:
    def __init__(self, root: Element) -> None:
        self._by_name = {element.get("name"): element for element in root.iter("template")}
        self._slots: dict[tuple[object, ...], int] = {}
        self._count = 0

    def body(self, element: Element, outer: _Scope) -> list[Instruction]:
        scope, body = outer.inside(element), list[Instruction]()
        for child in element:
            self._count += 1
            if self._count > MAX_FIELDS:
                raise ValueError(f"there are more than {MAX_FIELDS:,} fields")
            if child.tag == "templateRef" and (name := child.get("name")):
                body += self.body(self._by_name[name], scope._replace(template=name))
            elif child.tag == "templateRef":
                body.append(Dynamic())
            elif child.tag not in ("typeRef", "length"):
                body.append(self._field(child, scope))
        return body

    def _field(self, element: Element, scope: _Scope) -> Instruction:
        name, optional, tag = element.attrib["name"], element.get("presence") == "optional", element.tag
        if tag in ("sequence", "group"):
            length = None
            if tag == "sequence":
                given = element.find("length")
                key = name + " length" if given is None else given.get("name", name + " length")
                length = self._scalar(given, key, "uInt32", optional, scope.inside(element))
            return Nested(name, optional, length, self.body(element, scope))
        exponent, mantissa = element.find("exponent"), element.find("mantissa")
        if tag == "decimal" and (exponent is not None or mantissa is not None):
            return Split(
                name,
                self._scalar(exponent, name + " exponent", "int32", optional, scope),
                self._scalar(mantissa, name + " mantissa", "int64", False, scope),
            )
        kind = {"string": element.get("charset", "ascii"), "byteVector": "bytes"}.get(tag, tag)
        if kind not in (*INTEGERS, "decimal", "ascii", "unicode", "bytes"):
            raise ValueError(f"{name} has the unknown type {kind}")
        return self._scalar(element, name, kind, optional, scope)

    def _scalar(self, element: Element | None, name: str, kind: str, optional: bool, scope: _Scope) -> Scalar:
        operator = next(
            (child for child in (() if element is None else element) if child.tag in _OPERATORS), None
        )
        if operator is None:
            return Scalar(name, kind, optional, None, None, 0)
        initial = None if (text := operator.get("value")) is None else _initial(kind, text)
        needs_value = operator.tag == "constant" or (operator.tag == "default" and not optional)
        numeric = kind in INTEGERS or kind == "decimal"
        misplaced = (operator.tag == "increment" and kind not in INTEGERS) or (
            operator.tag == "tail" and numeric
        )
        if misplaced or (needs_value and initial is None):
            raise ValueError(f"{name} cannot have this {operator.tag} operator")
        dictionary = operator.get("dictionary", scope.dictionary)
        owner = {"template": scope.template, "type": scope.type}.get(dictionary)
        slot = self._slots.setdefault(
            (dictionary, owner, operator.get("key", name), kind), len(self._slots) + 1
        )
        return Scalar(name, kind, optional, operator.tag, initial, slot)


def _initial(kind: str, text: str) -> Any:
    if kind in INTEGERS:
        return int(text)
    if kind == "decimal":
        sign, digits, exponent = Decimal(text).normalize().as_tuple()
        return int(exponent), int("".join(map(str, digits))) * (-1) ** sign
    return bytes.fromhex(text) if kind == "bytes" else text.encode() if kind == "unicode" else text
