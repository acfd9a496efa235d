"""`make soak-mutants`: break a copy of plaza2 in one small way at a time. The soak must catch each."""

import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import click

from tests.soak import CAMPAIGNS

ROOT = Path(__file__).parents[2]
# A mutant has survived after so many runs.
RUNS = {"back_office": 4, "desk": 4, "feeds": 40}


class Mutant(NamedTuple):
    """`old`, which occurs once in `path` under plaza2/, becomes `new`. That breaks `duty` in `variant`."""

    name: str
    duty: str
    variant: str
    path: str
    old: str
    new: str


def mutants():
    """Pairs of a campaign and one of its mutants."""
    modules = {name: importlib.import_module(f"tests.soak.{name}.mutants") for name in CAMPAIGNS}
    return [(name, mutant) for name, module in modules.items() for mutant in module.MUTANTS]


def mutated(mutant):
    source = (ROOT / "plaza2" / mutant.path).read_text("utf-8")
    assert source.count(mutant.old) == 1, f"{mutant.name}: its text is not in {mutant.path} exactly once"
    return source.replace(mutant.old, mutant.new)


def _try(campaign, mutant):
    """Returns whether the judge found a breach of the mutant's duty, and what was found. A crash is none."""
    with tempfile.TemporaryDirectory(prefix="plaza2-mutant-") as copy:
        for part in ("plaza2", "schemes", "tests", "examples"):
            shutil.copytree(ROOT / part, Path(copy, part))
        Path(copy, "plaza2", mutant.path).write_text(mutated(mutant), "utf-8")
        options = f"--variant {mutant.variant} --runs {RUNS[campaign]} --jobs 1 --shrink 0".split()
        output = subprocess.run(
            [sys.executable, "-m", "tests.soak", campaign, *options],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": copy, "TMPDIR": copy},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ).stdout
    if breach := re.search(r"^Not (\w+): [^.]*", output, re.MULTILINE):
        is_caught = breach[1] == mutant.duty
        return is_caught, breach[0] if is_caught else output[breach.start() : output.find("\nSeed ")]
    return False, output[: output.find("Faults\n")].strip() or "no breach"


@click.command()
@click.argument("names", nargs=-1)
@click.option("--jobs", type=click.IntRange(1), default=3, show_default=True, help="Mutants at a time.")
def main(names, jobs):
    """Try the mutants with these NAMES, or those of these campaigns; by default all."""
    chosen = [pair for pair in mutants() if not names or {pair[0], pair[1].name} & set(names)]
    if not chosen:
        raise click.UsageError(f"No mutant or campaign is called {' or '.join(names)}.")
    caught = 0
    with ThreadPoolExecutor(jobs) as pool:
        for (campaign, mutant), (found, how) in zip(
            chosen, pool.map(lambda p: _try(*p), chosen), strict=True
        ):
            caught += found
            click.echo(f"{'caught' if found else 'SURVIVED':8}  {campaign}, {mutant.name}. {how}")
    click.echo(f"{caught} of {len(chosen)} mutants were caught.")
    raise SystemExit(0 if caught == len(chosen) else 1)


if __name__ == "__main__":
    main()
