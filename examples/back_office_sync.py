"""Keeps every trade in a database. Usage: back_office_sync.py [DATABASE_URL]

It runs against the simulator. For the exchange, use `plaza2.Gateway()` and leave out `until_online`.
"""

import sys

import plaza2
from plaza2.sim import Simulator

with Simulator() as sim:
    gateway = sim.gateway
    sync = plaza2.Sync(
        ["trade", "pos", "part", "refdata"], sys.argv[1] if sys.argv[1:] else "sqlite:///example.db", gateway
    )
    sync.run(until_online=True, timeout=60)
    for stream in sync.progress:
        print(f"{stream.stream}: {stream.rows} rows")
