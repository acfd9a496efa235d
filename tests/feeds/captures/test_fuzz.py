"""For a longer run: python -m tests.feeds.captures.test_fuzz SECONDS"""

import random
import sys
import tempfile
import time
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np

from plaza2.errors import InputError
from plaza2.feeds.captures import walk
from plaza2.feeds.captures.layers import ETHERNET, Layers
from tests.feeds.captures import forms

SEEDS = [*forms.CAPTURES.values(), *list(forms.PACKED.values()) * 2]
WORDS = [
    bytes(4),
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"\xfc\xff\xff\0",
    b"\x0c\0\0\0",
    b"\x81\0",
    b"\x08\0\x45",
]


def mutate(chance, data):
    data = bytearray(data)
    for _ in range(chance.choice((1, 1, 2, 4, 16))):
        at, how = chance.randrange(min(len(data), chance.choice((64, 300, 9999))) + 1), chance.random()
        if how < 0.8:
            word = chance.randbytes(1) if how < 0.5 else chance.choice(WORDS)
            data[at : at + len(word)] = word
        elif how < 0.95:
            data[at : at + chance.randrange(40)] = chance.choice(SEEDS)[at : at + chance.randrange(40)]
        else:
            del data[at:]
    return bytes(data)


def read_damaged_file(seed, path):
    chance = random.Random(seed)
    path.write_bytes(mutate(chance, chance.choice(SEEDS)))
    with suppress(InputError):
        forms.read(path)


def read_damaged_frames(seed, path):
    """The records are sound, so the number of frames is known."""
    chance = random.Random(seed)
    data, frames, at = (
        chance.choice([d for d in forms.CAPTURES.values() if d[:24] == forms.PLAIN[:24]]),
        [],
        24,
    )
    while at < len(data):
        end = at + 16 + int.from_bytes(data[at + 8 : at + 12], "little")
        frame, at = data[at + 16 : end], end
        frames.append(mutate(chance, frame) if chance.random() < 0.5 else frame)
    path.write_bytes(forms.pcap(frames))
    assert forms.read(path).counts.frames == len(frames), seed


def test_damaged_files_end_in_counts_that_add_up_or_a_clear_error(tmp_path):
    tracemalloc.start()
    try:
        for seed in range(600):
            read_damaged_file(seed, tmp_path / "c")
        assert tracemalloc.get_traced_memory()[1] < 160 << 20
    finally:
        tracemalloc.stop()


def test_every_damaged_frame_is_counted_once(tmp_path):
    for seed in range(400):
        read_damaged_frames(seed, tmp_path / "c")


def test_the_quick_walk_agrees_with_the_full_one_on_all_that_it_takes():
    chance = random.Random(1)
    frames = [mutate(chance, forms.ethernet(forms.IPS[0], tags=[0x8100] * (n % 3))) for n in range(5000)]
    data = forms.pcap(frames)
    rows, _ = walk.step_pcap(data, 24, "<", 16)
    starts, lengths, keys = walk.find_plain(data, rows[:, 0], rows[:, 1])
    taken = np.flatnonzero(lengths >= 0)
    assert 500 < len(taken) < 4500
    for n in taken:
        quick = (int(keys[n]).to_bytes(6), data[starts[n] : starts[n] + lengths[n]])
        assert Layers(None).datagram(ETHERNET, frames[n], 1) == quick


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        inputs, until = 0, time.monotonic() + float(sys.argv[1])
        while time.monotonic() < until:
            (read_damaged_file if inputs % 4 else read_damaged_frames)(1000 + inputs, Path(folder, "c"))
            inputs += 1
    print(f"{inputs:,} inputs")
