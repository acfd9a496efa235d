"""The soak: seeded days of the whole system under faults, judged all along. `python -m tests.soak` runs it.

A campaign is a package with a module `campaign`, which has:

- `VARIANTS`: the names of its forms, which the seeds take in turn. Those that begin with "quiet" have no
  faults, and are judged for being harmless.
- `plan(variant, chance)`: the names of one run's steps.
- `open_world(variant, seed, bench)`: a context manager that gives a `steps.World`.
- `MUTANTS` in a module `mutants`: changes to plaza2 that the campaign must catch.

A campaign's judge imports nothing from plaza2.
"""

CAMPAIGNS = ("back_office", "desk", "feeds")
