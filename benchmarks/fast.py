"""FAST from a pcap file, as messages and as the export's tables, against the tests' interpreter."""

import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import cycle
from pathlib import Path

from benchmarks.harness import drain, implementations, in_new_process, peak_megabytes, rate, ratio, using
from plaza2.feeds import Fast, export_parquet, read_messages, record_batches
from plaza2.sim.feeds import fast
from tests.feeds.fast_data import pcap, split_raw, unsigned
from tests.feeds.oracle import Oracle

MESSAGES = {"C": 1_000_000, "Python": 20_000}
BASELINE_MESSAGES = 8000
SHARED = Path(__file__).parents[2] / "shared" / "data" / "fast"


def sample(folder: Path) -> tuple[Path, list[bytes]]:
    """The 2013 recording in the exchange's 1.28 templates if it is at hand, or else the simulator's."""
    if SHARED.is_dir():
        templates = SHARED / "templates-1.28.xml"
        return templates, split_raw(SHARED / "derived-1.28" / "book5-incremental.dat", Fast(templates))
    (templates := folder / "templates.xml").write_text(fast.templates_xml())
    return templates, [d.payload for d in fast.FastBroadcaster().play(20_000) if d.stream == "updates"]


def renumbered(templates: Path, payloads: list[bytes], count: int) -> Iterator[bytes]:
    """Again and again, with fresh numbers and sending times, so that none is taken for a duplicate."""
    protocol, pieces = Fast(templates), []
    for payload in payloads:
        [message], _ = protocol.decode(payload, 0, "", True)
        head, found, rest = payload[4:].partition(unsigned(message.sequence) + unsigned(message.sent))
        if found and message.name != "SequenceReset":
            pieces.append((head, rest))
    sent = b""
    for number, (head, rest) in zip(range(1, count + 1), cycle(pieces)):
        if number % 100 == 1:
            moment = datetime(2024, 12, 2, 10) + timedelta(milliseconds=number)
            sent = unsigned(int(f"{moment:%Y%m%d%H%M%S%f}"[:-3]))
        yield struct.pack("<I", number) + head + unsigned(number) + sent + rest


def write(path: Path, payloads: Iterable[bytes], ports: tuple[int, ...] = (1,)) -> Path:
    return pcap(path, ((port, payload) for payload in payloads for port in ports))


def as_messages(path: Path, templates: Path) -> None:
    drain(read_messages(path, Fast(templates)))


def as_columns(path: Path, templates: Path) -> None:
    drain(record_batches(path, Fast(templates)))


def as_parquet(path: Path, templates: Path) -> None:
    export_parquet(path, Fast(templates), path.with_suffix(".export"))


def memory(path: Path, templates: Path) -> float:
    as_parquet(path, templates)
    return peak_megabytes()


def figures() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        templates, payloads = sample(folder)
        raw = b"".join(renumbered(templates, payloads, BASELINE_MESSAGES))
        plain = partial(rate, BASELINE_MESSAGES, lambda: drain(Oracle(templates).messages(raw, True)))

        def against_plain(count: int, work: Callable[[], None]) -> tuple[float, float]:
            return rate(count, work), plain()

        for implementation in implementations():
            count = MESSAGES[implementation]
            one = write(folder / "one.pcap", renumbered(templates, payloads, count))
            both = write(folder / "both.pcap", renumbered(templates, payloads, count // 2), (1, 2))
            for title, work, path, target in (
                ("as messages", as_messages, one, "8"),
                ("as columns", as_columns, one, "30"),
                ("as columns, feeds A and B", as_columns, both, "30"),
                ("to Parquet files", as_parquet, one, "none"),
            ):
                with using(implementation):
                    figure = ratio(
                        f"FAST {title}, {implementation}",
                        partial(against_plain, count, partial(work, path, templates)),
                        "a plain interpreter",
                        target if implementation == "C" else "none",
                        "datagrams",
                    )
                yield figure
        counts = [MESSAGES[implementations()[0]] * times // 5 for times in (1, 10)]
        files = (write(folder / "one.pcap", renumbered(templates, payloads, count)) for count in counts)
        peaks = [in_new_process(memory, path, templates) for path in files]
        yield "FAST to Parquet files, peak memory: " + ", ".join(
            f"{peak:.0f} MB for {count:,} messages" for peak, count in zip(peaks, counts, strict=True)
        )
