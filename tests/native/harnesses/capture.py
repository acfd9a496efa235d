import struct

from tests.feeds.network import frame


def seeds():
    for tags in range(3):
        data = frame(b"four", tags)
        for choice, order in enumerate("<>"):
            yield bytes([choice]) + (struct.pack(order + "4I", 1, 2, len(data), len(data)) + data) * 2
            padded = data + bytes(-len(data) % 4)
            length = struct.pack(order + "I", len(padded) + 32)
            head = struct.pack(order + "I4s5I", 6, length, 0, 1, 2, len(data), len(data))
            yield bytes([2 + choice]) + (head + padded + length) * 2
