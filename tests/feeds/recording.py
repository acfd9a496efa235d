"""Small SIMBA captures, written packet by packet."""

import struct
from decimal import Decimal

from plaza2.feeds.protocols.files import datagram_packets, packets_in_turn
from plaza2.feeds.protocols.tally import Tally
from plaza2.scheme.enums import Side
from plaza2.sim.feeds.broadcast import START_NS
from plaza2.sim.feeds.simba import encode_message, encode_packet
from tests.feeds.network import frame

EMPTY = encode_message("EmptyBook", {})
HEARTBEAT = encode_message("Heartbeat", {})


def entry(price, instrument=1):
    fields = {"MDEntryID": price, "MDEntryPx": Decimal(price), "MDEntrySize": 1, "MDEntryType": "0"}
    return fields | {"SecurityID": instrument}


def order(price, instrument=1):
    return encode_message("OrderUpdate", entry(price, instrument))


def snapshot(instrument, as_of, *prices):
    entries = [entry(price) for price in prices]
    fields = {"SecurityID": instrument, "LastMsgSeqNumProcessed": as_of, "NoMDEntries": entries}
    return encode_message("OrderBookSnapshot", fields)


def of_version(message, version):
    return message[:6] + struct.pack("<H", version) + message[8:]


def packet(port, sequence, messages, second=None, flags=9):
    """A frame to that port. It is sent as many seconds after 13:00 in Moscow as its number, unless told."""
    sent = START_NS + (sequence if second is None else second) * 10**9
    return datagram(port, encode_packet(sequence, flags, sent, messages))


def datagram(port, payload):
    data = frame(payload, 0)
    return data[:36] + port.to_bytes(2) + data[38:]


def write(path, frames):
    """Frame `n` is captured `n` nanoseconds after a whole second."""
    records = (struct.pack("<4I", 7, n, len(data), len(data)) + data for n, data in enumerate(frames, 1))
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    return path


def read_packets(path, protocol, on_damage):
    return packets_in_turn([path], protocol, Tally(on_damage))


def decode_datagram(protocol, payload, stream, on_damage):
    return datagram_packets(protocol, payload, stream, 1, Tally(on_damage), False)


def give(feed, packets):
    """Decoded packets, as if they had come from a file."""
    feed._take(feed.reader.take(packets))


def true_books(broadcaster):
    """The bids and asks of each instrument that has any, in the market that is broadcast."""
    return {
        item.isin_id: tuple([(level.price, level.volume) for level in book.levels(side)] for side in Side)
        for item, book in broadcaster.engine.books.items()
        if book.orders
    }
