from random import Random


def seeds():
    """Random steps, with datagrams of every short length, so that one is likely to fit."""
    for seed in range(200):
        random, count = Random(seed), seed % 16
        message = b"\xff\x81\x81" + bytes(random.choices(b"\x80\x81\x82\xc1\x01", k=24))
        datagrams = (bytes([size]) + message[:size] for size in range(3, len(message)))
        yield bytes([count]) + random.randbytes(4 * count) + b"".join(datagrams)
