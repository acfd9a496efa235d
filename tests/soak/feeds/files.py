"""A recording as the files that a user might be given."""

import socket
import tarfile
import zipfile
from collections import defaultdict
from itertools import pairwise

from plaza2.sim.feeds.broadcast import PCAP_HEADER, pcap_record


def write(path, frames):
    with path.open("wb") as file:
        file.write(PCAP_HEADER)
        for frame in frames:
            group, port = frame.endpoint
            file.write(pcap_record(frame.packet.payload, socket.inet_aton(group), port, frame.captured))
    return path


def cut(frames, places):
    return [frames[start:stop] for start, stop in pairwise(sorted({0, *places, len(frames)}))]


def _grouped(frames, key):
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def scatter(folder, frames, chance, faults):
    """Split by time, feed or stream, shuffled, and perhaps in an archive. Returns the paths."""
    parts = cut(frames, chance.choices(range(len(frames)), k=chance.choice((0, 1, 2, 5))))
    if key := chance.choice((None, None, lambda frame: frame.feed, lambda frame: frame.packet.stream)):
        parts = [group for part in parts for group in _grouped(part, key)]
    chance.shuffle(parts)
    paths = [write(folder / f"{place}.pcap", part) for place, part in enumerate(parts)]
    if len(paths) == 1:
        return paths
    packing = chance.choice((None, "tar", "zip"))
    faults[f"members of a {packing} out of order" if packing else "files split and shuffled"] += 1
    if packing is None:
        return paths
    path = folder / f"all.{packing}"
    with tarfile.open(path, "w") if packing == "tar" else zipfile.ZipFile(path, "w") as archive:
        for member in paths:
            (archive.add if packing == "tar" else archive.write)(member, member.name)
    return [path]
