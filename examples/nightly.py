"""The back office's night: wait for the clearing, reconcile, report and export.

Usage: nightly.py FOLDER [SESS_ID]

Start it each trading day before the clearing, while `plaza2 sync` mirrors trade, refdata, fee and clr. The
database is named by PLAZA2_DB or plaza2.toml. With SESS_ID it repeats that session's night, with no wait.
Reports are written only for a day that agrees, and must be proven. The export is made in any case, since it
keeps what the database has. The exit code is that of the first step that failed.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

HOURS_TO_WAIT = 6
# Trades and fees come in streams of their own, which may be a little behind the clearing.
SECONDS_FOR_PROOF = 600


def run(*arguments: object, quietly: bool = False) -> subprocess.CompletedProcess[bytes]:
    command = [sys.executable, "-m", "plaza2", *map(str, arguments)]
    return subprocess.run(command, capture_output=quietly, check=False)


def step(*arguments: object) -> int:
    if code := run(*arguments).returncode:
        print(f"The night failed at `plaza2 {arguments[0]}`.", file=sys.stderr)
    return code


def proven_session() -> int | None:
    """The last one cleared. Event 3 may carry the coming session's number, so `reconcile` is asked."""
    deadline = time.monotonic() + SECONDS_FOR_PROOF
    while answer := run("reconcile", "--json", quietly=True).stdout:
        found = json.loads(answer)
        report = "report", "trades", "--sess-id", found["sess_id"], "--require-proof"
        if not (found["doubts"] or run(*report, quietly=True).returncode) or time.monotonic() > deadline:
            return int(found["sess_id"])
        time.sleep(5)
    return None


def close_day(folder: Path, sess_id: int | None) -> int:
    if sess_id is None:
        waiting = "--mirror", "--new", "--stream=clr", "--timeout", HOURS_TO_WAIT * 3600
        if code := step("wait", "clearing_data_ready", *waiting):
            return code
        if (sess_id := proven_session()) is None:
            return step("reconcile") or 1
    if code := step("reconcile", "--sess-id", sess_id):
        return code
    (reports := folder / "reports").mkdir(parents=True, exist_ok=True)
    for subject in ("trades", "positions", "money"):
        path = reports / f"{sess_id}-{subject}.xlsx"
        code = step("report", subject, "--sess-id", sess_id, "--require-proof", "--output", path) or code
    return code


def main(folder: Path, sess_id: int | None) -> None:
    codes = close_day(folder, sess_id), step("export", folder / "parquet")
    sys.exit(codes[0] or codes[1])


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not all(map(str.isdecimal, sys.argv[2:])):
        print(__doc__, file=sys.stderr)
        sys.exit(2)
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None)
