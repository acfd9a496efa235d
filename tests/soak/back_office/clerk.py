"""What the back office's clerk does. These run in a `ClerkProcess`, and return plain values."""

import importlib.util
import io
from contextlib import redirect_stderr
from pathlib import Path

import plaza2
from tests.mirror import plaza2_in_process

NIGHTLY = Path(__file__).parents[3] / "examples" / "nightly.py"


def command(db_url, *arguments):
    return plaza2_in_process(*arguments, "--db", db_url)


def nightly(db_url, folder, sess_id):
    """The example's exit code, and what its commands said. They run here, to have the soak's clock."""
    spec = importlib.util.spec_from_file_location("nightly", NIGHTLY)
    spec.loader.exec_module(job := importlib.util.module_from_spec(spec))
    said = io.StringIO()

    def run(*arguments, quietly=False):
        done = command(db_url, *arguments)
        said.write(done.stderr + (done.stdout if done.returncode else ""))
        return done

    job.run = run
    try:
        with redirect_stderr(said):
            job.main(folder, sess_id)
    except SystemExit as end:
        return end.code, said.getvalue()


def proven_trades(db_url, sess_id):
    """The rows of the session's report, or None unless it calls itself proven."""
    try:
        with plaza2.report(db_url, "trades", sess_id=sess_id) as report:
            return None if report.doubts else list(report)
    except plaza2.StorageError:
        return None
