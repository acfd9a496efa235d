"""The feeds' decoders, on raw files."""

import io
import itertools
import re
import struct
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import sbe

from benchmarks import captures
from benchmarks.harness import drain, in_new_process, peak_megabytes, rate, ratio
from plaza2.feeds import Feed, Simba, Spb, read_messages
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.sim.feeds import simba, spb
from plaza2.sim.feeds.broadcast import Broadcaster

MESSAGES = 1_000_000
SHARED = Path(__file__).parents[2] / "shared" / "data"


def decoding(path: Path, protocol: Protocol, count: int = MESSAGES) -> float:
    return rate(count, lambda: drain(read_messages(path, protocol)))


def updates(sender: Broadcaster, wanted: Callable[[bytes], bool] = bool) -> list[bytes]:
    return [d.payload for d in sender.play(20_000) if d.stream == "updates" and wanted(d.payload)]


def write_simba(path: Path, count: int) -> None:
    """One OrderUpdate to a packet, which is the commonest packet and the dearest way to get a message."""
    packets = updates(simba.SimbaBroadcaster(), lambda payload: len(payload) == 86)
    with path.open("wb") as file:
        file.write(simba.encode_packet(1, 9, 0, simba.encode_message("EmptyBook", {})))
        for number, packet in zip(range(2, count + 1), itertools.cycle(packets)):
            file.write(struct.pack("<IHHQ", number, 86, 9, number) + packet[16:])


def bare_simba(path: Path) -> float:
    packet, message, update = (struct.Struct(f).unpack_from for f in ("<IHHQ", "<HHHH", "<qqqQQiIBc"))

    def loop() -> Iterator[object]:
        data, at = path.read_bytes(), 0
        while at < len(data):
            _, size, flags, _ = packet(data, at)
            at, end = at + (28 if flags & 8 else 16), at + size
            while at < end:
                length, template, _, _ = message(data, at)
                if template == 15:
                    yield update(data, at + 8)
                at += 8 + length

    return rate(MESSAGES, lambda: drain(loop()))


def with_sbe(path: Path) -> float:
    """It gets messages already cut out of their packets, and a schema without the message it cannot load."""
    text = (SHARED / "simba" / "schemas" / "simba-spectra-v6.xml").read_text()
    text = re.sub(r'<sbe:message name="MarketDataDummyMessage".*?</sbe:message>', "", text, flags=re.DOTALL)
    schema, data = sbe.Schema.parse(io.BytesIO(text.encode())), path.read_bytes()[40:]
    messages = [data[start + 28 : start + 86] for start in range(0, 86 * 10_000, 86)]
    return rate(len(messages), lambda: drain(map(schema.decode, messages)))


def book_and_memory(path: Path) -> float:
    Feed(Simba()).read(path)
    return peak_megabytes()


def simba_figures(folder: Path) -> Iterator[str]:
    path, small, bare = folder / "simba", folder / "small", "a bare struct loop"
    write_simba(path, MESSAGES)
    write_simba(small, MESSAGES // 10)
    ours = partial(decoding, path, Simba())
    yield ratio("SIMBA OrderUpdate", lambda: (ours(), bare_simba(path)), bare, "0.4", "messages")
    if SHARED.is_dir():
        yield ratio("SIMBA OrderUpdate", lambda: (ours(), with_sbe(path)), "PyPI's sbe", "20", "messages")
    book = partial(rate, MESSAGES, lambda: Feed(Simba()).read(path))
    yield ratio("SIMBA book", lambda: (book(), bare_simba(path)), bare, "0.15", "messages")
    peaks = [in_new_process(book_and_memory, file) for file in (small, path)]
    yield "SIMBA book, peak memory: {:.0f} MB for 100,000 messages, {:.0f} MB for 1M".format(*peaks)


def bare_spb(path: Path) -> float:
    frame, head, level = (struct.Struct(f).unpack_from for f in ("<HHq", "<qhhiHH", "<qbbiq"))

    def loop() -> Iterator[object]:
        data, at = path.read_bytes(), 0
        while at < len(data):
            size, _, _ = frame(data, at)
            fields = head(data, at + 12)
            start = at + 28 + fields[4]
            yield fields, [level(data, place) for place in range(start, start + 22 * fields[5], 22)]
            at += 12 + size

    return rate(MESSAGES, lambda: drain(loop()))


def spb_figures(folder: Path) -> Iterator[str]:
    packets = updates(spb.SpbBroadcaster(), lambda payload: payload[2:4] == (1111).to_bytes(2, "little"))
    (path := folder / "spb").write_bytes(b"".join(itertools.islice(itertools.cycle(packets), MESSAGES)))
    yield ratio(
        "SPB book updates",
        lambda: (decoding(path, Spb()), bare_spb(path)),
        "a bare struct loop",
        "0.3",
        "messages",
    )


def figures() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        for part in (simba_figures, captures.figures, spb_figures):
            yield from part(Path(folder))
