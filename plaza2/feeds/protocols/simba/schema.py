"""SBE schemas, as plain layouts."""

import json
import struct
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from plaza2.errors import InputError
from plaza2.feeds.xml_files import read_xml

SCHEMA_ID = 19780
_CODES = {"char": "s", "float": "f", "double": "d"} | {
    f"{prefix}int{bits}": code if not prefix else code.upper()
    for prefix in ("", "u")
    for bits, code in ((8, "b"), (16, "h"), (32, "i"), (64, "q"))
}


class SimbaField(NamedTuple):
    """One field of an SBE block.

    `code` is its format for `struct`. With an `exponent` it is a decimal's mantissa.
    """

    name: str
    code: str
    offset: int
    null: int | None = None
    exponent: int | None = None


class Block(NamedTuple):
    """A message, or a group's entry. Each group and text has the struct codes of its header."""

    fields: list[SimbaField]
    groups: list[tuple[str, str, "Block"]]
    texts: list[tuple[str, str]]

    @property
    def size(self) -> int:
        return max((field.offset + struct.calcsize("<" + field.code) for field in self.fields), default=0)


# By version and template id.
Layouts = Mapping[tuple[int, int], tuple[str, Block]]


@cache
def built_in() -> Layouts:
    def block(fields: Any, groups: Any, texts: Any) -> Block:
        inner = [(name, header, block(*entry)) for name, header, entry in groups]
        return Block([SimbaField(*field) for field in fields], inner, [tuple(text) for text in texts])

    lines = map(json.loads, Path(__file__).with_name("layouts.jsonl").read_text("utf-8").splitlines())
    return {(v, template): (name, block(*body)) for template, name, versions, body in lines for v in versions}


def read_schema(path: str) -> Layouts:
    root = read_xml(path, "SIMBA schema")
    try:
        if (int(root.attrib["id"]), root.get("byteOrder", "littleEndian")) != (SCHEMA_ID, "littleEndian"):
            raise ValueError(f"its id is not {SCHEMA_ID}, or it is not little-endian")
        types = {item.attrib["name"]: item for listed in root.iter("types") for item in listed}
        return {
            (int(root.attrib["version"]), int(message.attrib["id"])): (
                message.attrib["name"],
                _block(message, types, 0),
            )
            for message in root.iter("message")
            # This one exists only to make code generators emit the packet headers.
            if message.get("name") != "MarketDataDummyMessage"
        }
    except KeyError as error:
        raise InputError(
            f"{path} is not a SIMBA schema that can be used: {error} is missing. Give the derivatives "
            "market's schema; those of the currency and equity markets are not supported."
        ) from None
    except (LookupError, ValueError, RecursionError, struct.error) as error:
        raise InputError(f"{path} is not a SIMBA schema that can be used: {error!r}") from None


def _block(element: Element, types: Mapping[str, Element], depth: int) -> Block:
    if depth > 4:
        raise ValueError("groups are nested too deep")
    block = Block([], [], [])
    for child in element:
        name = child.attrib["name"]
        if child.tag == "group":
            size, count = (
                _CODES[part.attrib["primitiveType"]]
                for part in types[child.get("dimensionType", "groupSize")]
            )
            block.groups.append((name, _unsigned(size) + _unsigned(count), _block(child, types, depth + 1)))
        elif child.tag == "data":
            block.texts.append(
                (name, _unsigned(_CODES[types[child.attrib["type"]][0].attrib["primitiveType"]]))
            )
        elif child.get("presence") != "constant" and (found := _type(child.attrib["type"], types, child)):
            offset = int(child.get("offset", block.size))
            if not block.size <= offset < 1 << 16:
                raise ValueError(f"{name} has a bad offset")
            block.fields.append(SimbaField(name, found[0], offset, *found[1:]))
    return block


def _unsigned(code: str) -> str:
    if code not in "BHI":
        raise ValueError("a length is not an unsigned number")
    return code


def _type(
    name: str, types: Mapping[str, Element], field: Element
) -> tuple[str, int | None, int | None] | None:
    """The code, null and exponent of a type; None for a constant, which takes no bytes."""
    element = Element("type", primitiveType=name) if name in _CODES else types[name]
    exponent = None
    if element.tag in ("enum", "set"):
        return _type(element.attrib["encodingType"], types, field)
    if element.tag == "composite":
        parts = {part.get("name"): part for part in element}
        element, exponent = parts["mantissa"], int(parts["exponent"].text or "")
        if abs(exponent) > 127:
            raise ValueError(f"{name} has a bad exponent")
    if element.get("presence") == "constant":
        return None
    code, length = _CODES[element.attrib["primitiveType"]], int(element.get("length", 1))
    if code == "s" and 0 < length < 1 << 16:
        return f"{length}s", None, None
    if length != 1:
        raise ValueError(f"{name} is an array")
    null = None
    if "optional" in (element.get("presence"), field.get("presence")) and code not in "fd":
        bits = 8 * struct.calcsize("<" + code)
        null = int(element.get("nullValue", (1 << bits) - 1 if code.isupper() else -(1 << bits - 1)))
    return code, null, exponent
