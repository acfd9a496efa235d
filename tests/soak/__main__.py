"""`make soak`: share the faults among runs, and print the count of each kind and the result."""

import multiprocessing
import shutil
import subprocess
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from pathlib import Path

import click

from tests.postgres import Postgres
from tests.soak.run import Outcome, soak

# The whole history is compared each time, so a run must not grow long.
FAULTS_A_RUN = 500


@click.command()
@click.option("--count", type=click.IntRange(1), default=20_000, show_default=True, help="Faults, at least.")
@click.option("--seed", default=1, show_default=True, help="The first run's; each later run takes the next.")
@click.option(
    "--database", type=click.Choice(["both", "postgresql", "sqlite"]), default="both", show_default=True
)
@click.option("--jobs", type=click.IntRange(1), default=8, show_default=True, help="Runs at a time.")
def main(count, seed, database, jobs):
    """Inject faults into a real sync, and compare its mirror, history and notices with a model."""
    folder, began = Path(tempfile.mkdtemp(prefix="plaza2-soak-")), time.monotonic()
    relay, source = folder / "libcgate_relay.so", Path(__file__).parents[1] / "relay" / "relay.c"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-pthread", source, "-o", relay], check=True)
    whole, failures = Outcome(Counter(), Counter(), Counter()), 0
    with ExitStack() as stack:
        postgres = None if database == "sqlite" else stack.enter_context(Postgres(fsync=False))
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
        stack.callback(pool.shutdown, cancel_futures=True)
        runs = []
        for number, done in enumerate(range(0, count, FAULTS_A_RUN), seed):
            on_sqlite = database == "sqlite" or (database == "both" and number % 2)
            url = f"sqlite:///{folder}/{number}.db" if on_sqlite else postgres.new_database()
            share = min(FAULTS_A_RUN, count - done)
            runs.append(pool.submit(soak, share, number, relay, url, folder / f"{number}.log"))
        for run in as_completed(runs):
            if error := run.exception():
                failures += 1
                traceback.print_exception(error)
                continue
            for total, part in zip(whole, run.result(), strict=True):
                total.update(part)
            click.echo(f"{whole.faults.total():,} faults after {time.monotonic() - began:.0f} s", err=True)
    for title, counts in zip(("Faults", "Among the log's new lives", "Seen"), whole, strict=True):
        click.echo(title)
        for name, times in sorted(counts.items()):
            click.echo(f"{times:8,}  {name}")
    if failures:
        raise click.ClickException(f"{failures} of {len(runs)} runs failed. Their logs are in {folder}.")
    shutil.rmtree(folder)
    click.echo(
        f"{whole.faults.total():,} faults in {len(runs)} runs and {time.monotonic() - began:.0f} s. "
        "Mirror, history and notices agreed with the model at every comparison."
    )


if __name__ == "__main__":
    main()
