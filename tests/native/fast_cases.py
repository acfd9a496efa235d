"""Random FAST templates with every type and operator, and datagrams that fit them or nearly do."""

from plaza2.feeds import Fast
from plaza2.feeds.protocols.messages import Undecodable
from tests.feeds.fast_data import signed, unsigned

INITIALS = {
    "uInt32": ("0", "2", "4294967295"),
    "uInt64": ("1", "9223372036854775807"),
    "int32": ("-3", "1", "2147483647"),
    "int64": ("-9223372036854775808", "5"),
    "decimal": ("1.50", "-2E+3", "0"),
    "string": ("", "text"),
    'string charset="unicode"': ("", "рубль"),
    "byteVector": ("", "00ff"),
}
EDGES = [
    sign * (1 << bits) + step for sign in (1, -1) for bits in (6, 31, 32, 62, 63, 64) for step in (-1, 0, 1)
]
ODD = [
    *map(signed, EDGES),
    *(unsigned(n) for n in EDGES if n > 0),
    b"\0\x80",
    b"\0\0\x80",
    b"\0\xc1",
    b"wor\xe4",
]


def operator(random, kind, optional):
    names = ["", "", "constant", "default", "copy"]
    if "nt" in kind or kind == "decimal":
        names += ["delta", "increment"][: 1 + ("nt" in kind)]
    elif random.random() < 0.1:
        names = ["delta", "tail"]
    if not (name := random.choice(names)):
        return ""
    needed = name == "constant" or (name == "default" and not optional)
    value = f' value="{random.choice(INITIALS[kind])}"' if needed or random.random() < 0.6 else ""
    return f"<{name}{value}" + ' key="shared"' * (random.random() < 0.3) + "/>"


def fields(random, depth=0):
    found = []
    for number in range(random.randint(1, 6)):
        optional = random.random() < 0.5
        kind = random.choice([*INITIALS, "split", *("sequence", "sequence", "group") * (depth < 2)])
        name = f"{'g' if kind in ('sequence', 'group') else 'f'}{depth}{number}"
        head = f'name="{name}"' + ' presence="optional"' * optional
        if random.random() < 0.01:
            found.append("<templateRef/>")
        elif kind == "split":
            exponent, mantissa = operator(random, "int32", optional), operator(random, "int64", False)
            parts = f"<exponent>{exponent}</exponent><mantissa>{mantissa}</mantissa>"
            found.append(f"<decimal {head}>{parts}</decimal>")
        elif kind in ("sequence", "group"):
            length = f"<length>{operator(random, 'uInt32', optional)}</length>" * (kind == "sequence")
            found.append(f"<{kind} {head}>{length}{fields(random, depth + 1)}</{kind}>")
        else:
            found.append(f"<{kind} {head}>{operator(random, kind, optional)}</{kind.split()[0]}>")
    return "".join(found)


def write_templates(random, path):
    """Templates 1 to 4, of which two have one name."""
    head = '<uInt32 name="MsgSeqNum"/><uInt64 name="SendingTime"/>'
    templates = (f'<template id="{n}" name="T{n % 3}">{head}{fields(random)}</template>' for n in range(1, 5))
    path.write_text(f"<templates>{''.join(templates)}</templates>", "utf-8")
    return path


def token(random):
    if (choice := random.random()) < 0.04:
        return random.choice(ODD)
    return bytes([random.randrange(128, 256) if choice < 0.3 else random.randrange(128, 132)])


def payloads(random, templates, preamble, count):
    """Random values are cut where the Python decoder finds that the message ends."""
    protocol, found = Fast(templates, preamble=preamble), []
    for number in range(1, count + 1):
        for _ in range(5):
            data = number.to_bytes(4, "little") * preamble + b"\xc0\xf8" * (random.random() < 0.1)
            data += bytes([random.randrange(64, 128)]) * (random.random() < 0.3)
            data += bytes([random.randrange(192, 256), 128 + random.randint(1, 4)])
            data += unsigned(number) + unsigned(20241202100000000 + number)
            data += b"".join(token(random) for _ in range(60))
            try:
                data = data[: protocol.decode(data, 0, "", True)[1]]
                break
            except Undecodable:
                continue
        found.append(data)
    return found


def damaged(random, payload):
    at = random.randrange(len(payload))
    changed = payload[:at] + random.choice([random.randbytes(1), random.choice(ODD), b""]) + payload[at + 1 :]
    return random.choice([changed, changed, changed, payload[:at], payload + payload, b"\xc0\xf8"])
