"""A protocol's packets from files: captures, or raw packets back to back."""

import copy
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from functools import partial
from itertools import chain, islice
from typing import Any

from plaza2.feeds.captures.containers import NoPackets
from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.read_ahead import ReadAhead
from plaza2.feeds.captures.sources import Capture, OnProgress, Opener, Path, RawBytes, open_sources
from plaza2.feeds.damage import Damage
from plaza2.feeds.protocols.batch import Item
from plaza2.feeds.protocols.messages import MAX_PACKET_BYTES, Message, Packet, Singles, Undecodable
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.tally import UNDECODABLE, WITH_UNKNOWN, Tally

_READ_BYTES = 1 << 20
_RUN_BYTES = 1 << 13


def packets_in_turn(
    paths: Sequence[Path],
    protocol: Protocol,
    tally: Tally,
    on_progress: OnProgress | None = None,
    *,
    partly: bool = False,
) -> Iterator[Packet]:
    """One file after another. With `partly`, a damaged packet gives the messages before its fault.

    Without it, a packet that has an unknown message ends with a stand-in named UNREAD.
    """
    files = zip(paths, progress_of_each(paths, on_progress), strict=True)
    runs = (run for path, progress in files for run in file_runs(path, protocol, tally, progress, partly))
    return chain.from_iterable(chain(runs, _warn(tally)))


def messages_in_turn(paths: Sequence[Path], protocol: Protocol, tally: Tally) -> Iterator[Message]:
    """Those of `packets_in_turn` with `partly`."""
    runs = chain(
        (run for path in paths for run in file_runs(path, protocol, tally, None, True)), _warn(tally)
    )
    return chain.from_iterable(
        run.messages if type(run) is Singles else chain.from_iterable(run) for run in runs
    )


def can_be_read_again(paths: Iterable[Path]) -> bool:
    return all(path != "-" and os.path.isfile(path) for path in paths)


def quiet_packets(paths: Sequence[Path], protocol: Protocol) -> Generator[Packet, None, None]:
    """For a look ahead. It reports nothing, and leaves the decoder as it was."""
    for path in paths:
        with closing(file_runs(path, copy.copy(protocol), Tally(lambda damage: None), None, True)) as runs:
            yield from chain.from_iterable(runs)


def _warn(tally: Tally) -> Iterator[list[Packet]]:
    """Gives nothing. It warns when the reading has got this far."""
    tally.warn()
    yield from ()


def progress_of_each(paths: Sequence[Path], on_progress: OnProgress | None) -> list[OnProgress]:
    """For each file a function that adds its progress to that of the others."""
    total = sum(map(os.path.getsize, paths)) if can_be_read_again(paths) else None
    done, everything = [0] * len(paths), 0

    def progress(place: int, read: int, _: int | None) -> None:
        nonlocal everything
        everything += read - done[place]
        done[place] = read
        if on_progress:
            on_progress(everything, total)

    return [partial(progress, place) for place in range(len(paths))]


def file_runs(
    path: Path | Opener,
    protocol: Protocol,
    tally: Tally,
    on_progress: OnProgress | None,
    partly: bool,
    batches: bool = False,
    ahead: bool = False,
) -> Generator[Iterable[Any], None, None]:
    """Each run has packets only, unless `batches` are asked for."""
    read, reader = _in_batches if batches else _captured, ReadAhead()
    progress, damage = on_progress and reader.in_turn(on_progress), reader.in_turn(tally.damage)
    opener = path if callable(path) else partial(open_sources, [path])
    try:
        for source in opener(tally.frames, progress, damage):
            if isinstance(source, Capture):
                with closing(reader.of(source.batches)) if ahead else nullcontext(source.batches) as found:
                    yield from (read(batch, protocol, tally, partly) for batch in found)
            else:
                yield from _raw(source, protocol, tally, partly, batches)
    except NoPackets as error:
        # A recorder that starts a new file every hour leaves empty ones, and the others are still good.
        tally.damage(Damage("byte 0", str(error)))


def _captured(batch: Datagrams, protocol: Protocol, tally: Tally, partly: bool) -> Iterator[Packet]:
    if (usual := protocol.decode_batch(batch)) is None:
        yield from _one_by_one(batch, protocol, tally, partly)
        return
    datagrams, passed = iter(batch), 0
    for row, packet in enumerate(usual):
        if packet:
            tally.decoded_any = True
            yield packet
        else:
            yield from _one_by_one([next(islice(datagrams, row - passed, None))], protocol, tally, partly)
            passed = row + 1


def _one_by_one(
    datagrams: Iterable[tuple[int, str, int | None, bytes]], protocol: Protocol, tally: Tally, partly: bool
) -> Iterator[Packet]:
    for frame, stream, captured, payload in datagrams:
        for packet in datagram_packets(protocol, payload, stream, frame, tally, partly):
            for message in packet:
                message.captured = captured
            yield packet


def _in_batches(batch: Datagrams, protocol: Protocol, tally: Tally, partly: bool) -> Iterator[Item]:
    decode = partial(_captured, protocol=protocol, tally=tally, partly=partly)
    for item in protocol.batches(batch, decode):
        tally.decoded_any |= not isinstance(item, list)
        yield item


def datagram_packets(
    protocol: Protocol, payload: bytes, stream: str, frame: int, tally: Tally, partly: bool
) -> list[Packet]:
    packets, at, reason = [], 0, None if payload else UNDECODABLE
    while at < len(payload):
        try:
            packet, at = protocol.decode(payload, at, stream, True)
        except Undecodable as error:
            tally.fault(f"packet {frame} ({stream})", error)
            packets += _salvage(error, tally, partly)
            at, reason = error.end or len(payload), WITH_UNKNOWN if error.unknown else UNDECODABLE
        else:
            tally.decoded_any = True
            packets.append(packet)
    if reason:
        tally.spoiled[reason] += 1
    return packets


def _salvage(error: Undecodable, tally: Tally, partly: bool) -> list[Packet]:
    """A damaged packet is left to the other feed. One with an unknown message is the same there."""
    if error.harmless:
        return [error.messages]
    if not (partly or error.unread):
        return []
    tally.decoded_any |= bool(error.messages)
    packet = error.messages if partly or error.unread is None else [*error.messages, error.unread]
    return [packet] if packet else []


def _raw(
    source: RawBytes, protocol: Protocol, tally: Tally, partly: bool, batches: bool
) -> Iterator[Iterable[Item]]:
    """Packets lie back to back. After a fault, the next one is looked for byte by byte."""
    name, data, at, before, searching = source.name, b"", 0, 0, False
    reach = _RUN_BYTES
    while True:
        more = source.stream.read1(_READ_BYTES)
        data, before, at = data[at:] + more, before + at, 0
        safe = len(data) - MAX_PACKET_BYTES if more else len(data)
        next_attempt = 0
        while at < safe:
            if batches and at >= next_attempt and not searching:
                batch, end = protocol.raw_batch(data, at, min(safe, at + reach), name) or (None, at)
                # The reach follows the length of the batches, so that little is scanned in vain.
                reach, next_attempt = max(_RUN_BYTES, 2 * (end - at)), at + _RUN_BYTES
                if batch is not None:
                    at, tally.decoded_any = end, True
                    yield [batch]
                    continue
            try:
                packets, at = protocol.decode_usual(data, at, min(safe, at + _RUN_BYTES), name)
                if not packets:
                    packet, at = protocol.decode(data, at, name, False)
                    packets = [packet]
            except Undecodable as error:
                if not searching:
                    tally.fault(f"byte {before + at}", error)
                    yield _salvage(error, tally, partly)
                trusted = error.end and not searching
                at, searching = error.end if trusted else at + 1, not trusted
            else:
                searching, tally.decoded_any = False, True
                yield packets
        if not more:
            return
