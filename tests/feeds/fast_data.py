"""FAST's numbers as bytes, and its datagrams as captures."""

import struct


def unsigned(number):
    groups = [number >> shift & 127 for shift in range(0, max(number.bit_length(), 1), 7)]
    groups[0] |= 128
    return bytes(reversed(groups))


def signed(number):
    groups = [number >> shift & 127 for shift in range(0, max(number, ~number).bit_length() + 1, 7)]
    groups[0] |= 128
    return bytes(reversed(groups))


def split_raw(path, protocol):
    """A raw file's packets, each as a datagram's payload."""
    data, at, payloads = path.read_bytes(), 0, []
    while at < len(data):
        _, end = protocol.decode(data, at, "", False)
        payloads.append(data[at:end])
        at = end
    return payloads


def pcap(path, datagrams):
    """Of pairs of a port and a payload. Frame `n` is captured `n` microseconds after a whole second."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for number, (port, payload) in enumerate(datagrams):
            size = len(payload)
            file.write(struct.pack("<4I", *divmod(7_000_000 + number, 10**6), size + 42, size + 42))
            headers = 0x0800, 0x45, size + 28, 17, 0xEFFF0001, port, size + 8
            file.write(struct.pack(">12xHBxH5xB6xI2xHH2x", *headers) + payload)
    return path
