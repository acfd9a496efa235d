"""The back office's campaign: syncs, their database and the nightly job.

A variant is named for its world, its database, and for whole days the version of SPECTRA.
"""

from contextlib import ExitStack, contextmanager

from tests.soak.back_office import days, log_world, quiet_days

VARIANTS = (
    "days-postgres-9.9",
    "log-sqlite",
    "log-postgres",
    "days-sqlite-9.0",
    "quiet-postgres-9.9",
    "log-sqlite",
    "log-postgres",
    "days-sqlite-9.9",
    "log-sqlite",
    "days-postgres-9.0",
    "log-postgres",
    "quiet-sqlite-9.0",
    "log-sqlite",
    "nights-sqlite-9.9",
    "log-postgres",
    "machines-postgres-9.9",
    "log-sqlite",
    "nights-postgres-9.0",
    "log-postgres",
    "machines-sqlite-9.9",
    "log-sqlite",
)
_WORLDS = dict.fromkeys(days.KINDS, days.Days) | {"quiet": quiet_days.QuietDays, "log": log_world.LogWorld}


def plan(variant, chance):
    kind = variant.partition("-")[0]
    if kind in days.KINDS:
        return days.plan(kind, chance)
    return quiet_days.PLAN if kind == "quiet" else log_world.plan(chance)


@contextmanager
def open_world(variant, seed, bench):
    kind, database, *spectra = variant.split("-")
    with ExitStack() as stack:
        world = _WORLDS[kind](stack, seed, bench, database == "postgres", *spectra)
        world.open(seed)
        yield world
