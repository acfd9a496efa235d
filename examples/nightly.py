"""The back office's night: wait for the clearing, reconcile, report and export.

Usage: nightly.py FOLDER [SESS_ID]

Start it each trading day before the clearing, while `plaza2 sync` mirrors trade, refdata, fee and clr. The
database is named by PLAZA2_DB or plaza2.toml. With SESS_ID it repeats that session's night, with no wait.
It stops at the first step that fails, with that step's exit code.
"""

import json
import subprocess
import sys
import time
from datetime import date, timedelta
from pathlib import Path

HOURS_TO_WAIT = 6
# Trades come in a stream of their own, which may be a little behind the clearing.
SECONDS_FOR_PROOF = 600


def run(*arguments: object, quietly: bool = False) -> subprocess.CompletedProcess[bytes]:
    command = [sys.executable, "-m", "plaza2", *map(str, arguments)]
    return subprocess.run(command, capture_output=quietly, check=False)


def step(*arguments: object) -> None:
    if code := run(*arguments).returncode:
        print(f"The night stopped at `plaza2 {arguments[0]}`.", file=sys.stderr)
        sys.exit(code)


def cleared_session() -> int:
    """Event 3 may carry the coming session's number, so ask the clearing's own rows."""
    found = run("report", "money", "--from", date.today() - timedelta(days=14), "--json", quietly=True)
    if found.returncode:
        sys.stderr.buffer.write(found.stderr)
        sys.exit(found.returncode)
    return int(max(row["sess_id"] for row in json.loads(found.stdout)))


def wait_for_proof(sess_id: int) -> None:
    deadline = time.monotonic() + SECONDS_FOR_PROOF
    while time.monotonic() < deadline:
        answer = run("reconcile", "--sess-id", sess_id, "--json", quietly=True).stdout
        if not answer or not json.loads(answer)["doubts"]:
            return
        time.sleep(5)


def main(folder: Path, sess_id: int | None) -> None:
    if sess_id is None:
        step(
            "wait",
            "clearing_data_ready",
            "--mirror",
            "--new",
            "--stream=clr",
            "--timeout",
            HOURS_TO_WAIT * 3600,
        )
        sess_id = cleared_session()
        wait_for_proof(sess_id)
    step("reconcile", "--sess-id", sess_id)
    (reports := folder / "reports").mkdir(parents=True, exist_ok=True)
    for subject in ("trades", "positions", "money"):
        step("report", subject, "--sess-id", sess_id, "--output", reports / f"{sess_id}-{subject}.xlsx")
    step("export", folder / "parquet")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not all(map(str.isdecimal, sys.argv[2:])):
        print(__doc__, file=sys.stderr)
        sys.exit(2)
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None)
