"""`make soak`: play runs of each campaign until there have been enough faults, and print the counts."""

import itertools
import multiprocessing
import time
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait

import click

from tests.soak import CAMPAIGNS
from tests.soak.steps import Counts
from tests.soak.worker import one_run

LONG_FORM = {"back_office": 5_500, "desk": 10_000, "feeds": 85_000}


def _campaign(pool, jobs, name, seeds, faults, arguments):
    """Returns the counts, the number of runs and the number that failed. No run begins after a failure."""
    whole, running, runs, failures = Counts(Counter(), Counter(), Counter()), set(), 0, 0
    while True:
        if not failures and whole.faults.total() < faults:
            more = itertools.islice(seeds, jobs - len(running))
            running |= {pool.submit(one_run, name, seed, *arguments) for seed in more}
        if not running:
            return whole, runs, failures
        done, running = wait(running, return_when=FIRST_COMPLETED)
        for result in (future.result() for future in done):
            runs += 1
            if isinstance(result, str):
                failures += 1
                click.echo(result)
                continue
            for total, part in zip(whole, result, strict=True):
                total.update(part)


@click.command()
@click.argument("campaigns", nargs=-1, type=click.Choice(CAMPAIGNS))
@click.option("--faults", type=click.IntRange(1), help="For each campaign. The default is the long form.")
@click.option("--runs", type=click.IntRange(1), help="Stop after so many runs of each campaign.")
@click.option("--seed", default=1, show_default=True, help="The first run's; each later run takes the next.")
@click.option("--variant", help="One form of the campaign. By default the seeds take them in turn.")
@click.option("--jobs", type=click.IntRange(1), default=3, show_default=True, help="Runs at a time.")
@click.option("--shrink", default=300.0, show_default=True, help="Seconds for shortening a failure.")
def main(campaigns, faults, runs, seed, variant, jobs, shrink):
    """Play the CAMPAIGNS, by default all, and judge them."""
    failed = 0
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for name in campaigns or CAMPAIGNS:
            began, seeds = time.monotonic(), itertools.islice(itertools.count(seed), runs)
            whole, made, failures = _campaign(
                pool, jobs, name, seeds, faults or LONG_FORM[name], (variant, shrink)
            )
            rules = {": ".join(rule): times for rule, times in whole.rules.items()}
            for title, counts in (("Faults", whole.faults), ("Seen", whole.seen), ("Judged", rules)):
                click.echo("\n".join([title, *(f"{n:12,}  {what}" for what, n in sorted(counts.items()))]))
            seconds, failed = time.monotonic() - began, failed + failures
            click.echo(
                f"{name}: {whole.faults.total():,} faults, {made} runs, {failures} failed, {seconds:.0f} s"
            )
    raise SystemExit(1 if failed else 0)


if __name__ == "__main__":
    main()
