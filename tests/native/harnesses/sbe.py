from plaza2.sim.feeds.simba import encode_packet
from tests.feeds.recording import order, snapshot


def seeds():
    update, part = order(1), snapshot(1, 2, 3, 4)
    kinds = update[:8] + bytes(8) + part[:8] + bytes([1, 2, 57, 0, 0, 0, 0, 0])
    packets = encode_packet(1, 9, 5, update * 2) + encode_packet(2, 0, 6, part)
    yield kinds + bytes([1, 0, 0, 0, 16, 1, 16, 8]) + packets
    yield kinds + bytes([1, 0, 3, 1, 31, 0, 40, 4]) + encode_packet(1, 9, 5, update * 20)
