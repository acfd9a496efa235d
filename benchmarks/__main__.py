"""Prints each figure beside its baseline from the same run: `python -m benchmarks [SECTION ...]`."""

import sys
from importlib import import_module

SECTIONS = ("sync", "upkeep", "orders", "evening", "books", "feeds", "fast", "history")


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. Choose among: {', '.join(SECTIONS)}")
    for name in chosen or SECTIONS:
        print(f"\n{name}")
        for figure in import_module(f"benchmarks.{name}").figures():
            print(f"  {figure}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
