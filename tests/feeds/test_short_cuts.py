"""Each short cut gives what the careful path gives, also when bytes are spoiled."""

import random

import pytest

from plaza2.feeds import Fast, Simba, read_messages
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.sim.feeds import fast, simba


def spoiled(data, chance, count):
    data = bytearray(data)
    for _ in range(count):
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
    return bytes(data)


def read(path, protocol):
    damages = []
    return list(read_messages(path, protocol, damages.append)), damages


@pytest.mark.parametrize("faults", [0, 100])
@pytest.mark.parametrize("kind", ["simba", "fast"])
def test_runs_of_a_raw_file(kind, faults, tmp_path):
    (tmp_path / "templates.xml").write_text(fast.templates_xml())
    short, careful = (Simba() if kind == "simba" else Fast(tmp_path / "templates.xml") for _ in range(2))
    careful.decode_usual = lambda *arguments: Protocol.decode_usual(careful, *arguments)
    sender = simba.SimbaBroadcaster() if kind == "simba" else fast.FastBroadcaster()
    data = b"".join(datagram.payload for datagram in sender.play(1500))
    (tmp_path / "raw").write_bytes(spoiled(data, random.Random(1), faults))

    messages, damages = read(tmp_path / "raw", short)
    assert (messages, damages) == read(tmp_path / "raw", careful)
    assert bool(damages) == bool(faults)
    assert any(short.decode_usual(data, at, len(data), "")[0] for at in range(len(data)))
