"""One run in a process of the pool. A spawned process cannot import a package's `__main__`."""

import shutil
import tempfile
import traceback

from tests.soak.bench import Bench
from tests.soak.duties import Breach
from tests.soak.steps import describe, draw, play, shorten


def one_run(name, seed, variant, shrink):
    """Returns the counts, or the failure as text."""
    folder, run = tempfile.mkdtemp(prefix="plaza2-soak-"), draw(name, seed, variant)
    with Bench(folder) as bench:
        try:
            counts = play(run, bench)
        except Breach as breach:
            found = shorten(run, breach, lambda shorter: play(shorter, bench), shrink)
            return f"{describe(*found)}\nThe logs are in {folder}."
        except Exception:
            return f"Seed {seed} of {name}, {run.variant}, in {folder}:\n{traceback.format_exc()}"
    shutil.rmtree(folder, ignore_errors=True)
    return counts
