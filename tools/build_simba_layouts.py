"""Prints the built-in layouts.jsonl from SIMBA schemas: `build_simba_layouts.py SCHEMA.xml ...`."""

import json
import sys

from plaza2.feeds.protocols.simba.schema import read_schema

versions: dict[tuple[int, str, str], list[int]] = {}
for path in sys.argv[1:]:
    for (version, template), (name, block) in read_schema(path).items():
        versions.setdefault((template, name, json.dumps(block)), []).append(version)
for (template, name, block), listed in sorted(versions.items()):
    print(json.dumps([template, name, sorted(listed), json.loads(block)], separators=(",", ":")))
