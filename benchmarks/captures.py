"""SIMBA from pcap files into arrays, Parquet and books, with the C core and without it.

The ratios are of processor time, so a second thread gains nothing in them.
"""

import os
import struct
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count, cycle, islice
from pathlib import Path

from benchmarks import main_session
from benchmarks.harness import implementations, in_new_process, peak_megabytes, ratio, using
from plaza2.feeds import Feed, Simba, export_parquet, order_arrays
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.sources import Capture, open_sources
from plaza2.sim.feeds import simba
from plaza2.sim.feeds.broadcast import PCAP_HEADER, START_NS, pcap_record

PACKETS = 2_000_000
MIXED_PACKETS = 100_000
SESSION_FRAMES = {"C": 2_000_000, "Python": 200_000}
REAL = Path(__file__).parents[2] / "shared" / "data" / "simba" / "simba-100.pcap"
BASELINE = "a loop that steps over the file"

WORK: dict[str, Callable[[Path], object]] = {
    "order_arrays": lambda path: deque(order_arrays(path), maxlen=0),
    "feed export": lambda path: export_parquet(path, Simba(), path.with_name("export")),
    "feed export --levels 5": lambda path: export_parquet(path, Simba(), path.with_name("export"), levels=5),
    "feed book": lambda path: Feed(Simba()).read(path),
}
TARGETS = {"feed export": "0.1", "feed export --levels 5": "0.05", "feed book": "0.15"}


def write(path: Path, datagrams: Iterable[tuple[int, bytes]]) -> Path:
    """Each port's packets get fresh numbers and times."""
    numbers, address = Counter[int](), bytes((239, 255, 0, 1))
    heads: dict[tuple[int, int], bytes] = {}

    def record(port: int, payload: bytes, moment: int) -> bytes:
        if (key := (port, len(payload))) not in heads:
            heads[key] = pcap_record(payload, address, port, 0)[8 : -len(payload)]
        return struct.pack("<II", *divmod(moment // 1000, 10**6)) + heads[key] + payload

    with path.open("wb") as file:
        file.write(PCAP_HEADER)
        for sent, (port, old) in zip(count(START_NS, 20_011), datagrams):
            numbers[port] += 1
            head = struct.pack("<I4sQ", numbers[port], old[4:8], sent)
            payload = head + (struct.pack("<Q", sent - 9000) + old[24:] if old[6] & 8 else old[16:])
            file.write(record(port, payload, sent))
        file.flush()
        # Otherwise the disk would be busy with it during the first rounds.
        os.fsync(file.fileno())
    return path


def orders(packets: int) -> Iterator[tuple[int, bytes]]:
    """One OrderUpdate to a packet, after an EmptyBook."""
    played = simba.SimbaBroadcaster().play(20_000)
    usual = [(20001, item.payload) for item in played if item.stream == "updates" and len(item.payload) == 86]
    yield 20001, simba.encode_packet(1, 9, 0, simba.encode_message("EmptyBook", {}))
    yield from islice(cycle(usual), packets - 1)


def real_mix(packets: int) -> Iterator[tuple[int, bytes]]:
    found = [
        (int(stream.split(":")[1]), payload)
        for source in open_sources([REAL], FrameCounts())
        if isinstance(source, Capture)
        for batch in source.batches
        for _, stream, _, payload in batch
    ]
    return islice(cycle(found), packets)


def step_over(path: Path) -> tuple[int, float]:
    """The frames and the seconds that they took, with one `unpack_from` for each and no decoding."""
    started = time.process_time()
    data, at, frames = path.read_bytes(), 24, 0
    size_at, end = struct.Struct("<8xI").unpack_from, len(data)
    while at < end:
        at += 16 + size_at(data, at)[0]
        frames += 1
    return frames, time.process_time() - started


def rates(work: str, path: Path) -> tuple[float, float]:
    started = time.process_time()
    WORK[work](path)
    ours = time.process_time() - started
    frames, theirs = step_over(path)
    return frames / ours, frames / theirs


def peak(work: str, path: Path) -> float:
    WORK[work](path)
    return peak_megabytes()


def rows(title: str, path: Path, implementation: str, targets: dict[str, str]) -> Iterator[str]:
    for work in WORK:
        with using(implementation):
            measure = partial(rates, work, path)
            line = ratio(
                f"{work}, {title}, {implementation}", measure, BASELINE, targets.get(work, "none"), "packets"
            )
        yield line


def peaks(paths: dict[int, Path], implementation: str) -> Iterator[str]:
    for work in WORK:
        with using(implementation):
            found = [
                f"{in_new_process(peak, work, path):.0f} MB for {size:,} packets"
                for size, path in paths.items()
            ]
        yield f"{work}, peak memory, {implementation}: {', '.join(found)}"


def figures(folder: Path) -> Iterator[str]:
    path = folder / "whole.pcap"
    for implementation in implementations():
        frames = SESSION_FRAMES[implementation]
        main_session.write(path, frames)
        yield from rows("the main session", path, implementation, TARGETS if implementation == "C" else {})
        if implementation == "C":
            tenth = main_session.write(folder / "tenth.pcap", frames // 10)
            yield from peaks({frames // 10: tenth, frames: path}, implementation)
    others = {"one order a packet": partial(orders, PACKETS)}
    if REAL.exists():
        others["the real mix"] = partial(real_mix, MIXED_PACKETS)
    else:
        yield "The real mix is skipped, since ../shared is absent"
    for title, datagrams in others.items():
        write(path, datagrams())
        for implementation in implementations():
            yield from rows(title, path, implementation, {})
    path.unlink()
