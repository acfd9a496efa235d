"""A plain FAST 1.1 interpreter that walks the XML field by field. It shares nothing with the product."""

from decimal import Decimal
from xml.etree import ElementTree

OPERATORS = ("constant", "default", "copy", "increment", "delta", "tail")


class Field:
    def __init__(self, element, kind, name, optional, scope):
        self.kind, self.name, self.optional, self.operator, self.initial = kind, name, optional, None, None
        for child in element if element is not None else ():
            if child.tag in OPERATORS:
                self.operator, text = child.tag, child.get("value")
                dictionary = child.get("dictionary", scope["dictionary"])
                self.key = dictionary, scope.get(dictionary), child.get("key", name)
                if text is not None:
                    self.initial = int(text) if "nt" in kind else text

    @property
    def has_bit(self):
        return self.operator not in (None, "delta") and (self.operator != "constant" or self.optional)


class Oracle:
    """It leaves out what no recording has: split decimals, groups, references and string deltas."""

    def __init__(self, path):
        root = ElementTree.parse(path).getroot()
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        self.templates, self.values = {}, {}
        for t in root:
            scope = {"dictionary": t.get("dictionary", "global"), "template": t.get("name")}
            self.templates[int(t.get("id"))] = self.parse(t, scope)

    def parse(self, parent, scope):
        fields = []
        for e in parent:
            optional = e.get("presence") == "optional"
            if e.tag == "sequence":
                fields.append(
                    (
                        e.get("name"),
                        Field(e.find("length"), "uInt32", "n", optional, scope),
                        self.parse(e, scope),
                    )
                )
            elif e.tag != "length":
                fields.append(Field(e, e.get("charset", e.tag), e.get("name"), optional, scope))
        return fields

    def messages(self, data, preamble):
        self.data, self.at = data, 0
        while self.at < len(data):
            if preamble:
                self.at, self.values = self.at + 4, {}
            bits = self.presence()
            if bits.pop(0):
                template = self.integer(False, False)
            if template == 120:
                self.values = {}
            yield template, self.segment(self.templates.get(template, []), bits)

    def entity(self):
        groups = []
        while True:
            byte = self.data[self.at]
            self.at += 1
            groups.append(byte & 0x7F)
            if byte & 0x80:
                return groups

    def presence(self):
        return [group >> shift & 1 for group in self.entity() for shift in range(6, -1, -1)]

    def integer(self, signed, nullable):
        groups = self.entity()
        value = -1 if signed and groups[0] & 0x40 else 0
        for group in groups:
            value = value << 7 | group
        return value if not nullable or value < 0 else value - 1 if value else None

    def raw(self, field):
        if field.kind == "string":
            text = bytes(self.entity()).decode()
            return None if field.optional and text == "\0" else text.lstrip("\0")
        value = self.integer(field.kind in ("int32", "int64", "decimal"), field.optional)
        if value is not None and field.kind == "decimal":
            return Decimal(self.integer(True, False)).scaleb(value)
        if value is not None and field.kind in ("unicode", "byteVector"):
            self.at += value
            return self.data[self.at - value : self.at].decode()
        return value

    def value(self, field, bits):
        present = field.has_bit and bits and bits.pop(0)
        if field.operator is None:
            return self.raw(field)
        if field.operator == "constant":
            return field.initial if present or not field.optional else None
        if field.operator == "default":
            return self.raw(field) if present else field.initial
        if field.operator == "delta":
            if (delta := self.integer(True, field.optional)) is None:
                return None
            self.values[field.key] = self.values.get(field.key, field.initial or 0) + delta
        elif present:
            self.values[field.key] = self.raw(field)
        elif field.key not in self.values:
            self.values[field.key] = field.initial
        elif field.operator == "increment" and self.values[field.key] is not None:
            self.values[field.key] += 1
        return self.values[field.key]

    def segment(self, fields, bits):
        message = {}
        for field in fields:
            if isinstance(field, Field):
                if (value := self.value(field, bits)) is not None:
                    message[field.name] = value
            elif (count := self.value(field[1], bits)) is not None:
                mapped = any((f if isinstance(f, Field) else f[1]).has_bit for f in field[2])
                message[field[0]] = [
                    self.segment(field[2], self.presence() if mapped else []) for _ in range(count)
                ]
        return message
