"""What an export and a trim return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

# Takes what is being done, the steps done, and the steps in all.
OnProgress: TypeAlias = Callable[[str, int, int], None]


@dataclass(frozen=True, slots=True)
class ExportedFile:
    """One session of a table or view. `sess_id` is None if it has no sessions.

    `action` is `written`, `unchanged`, or `removed` because all its rows were hidden or taken back.
    """

    table: str
    sess_id: int | None
    rows: int
    action: str


@dataclass(frozen=True, slots=True)
class ExportResult:
    """What `export_history` did.

    Each of `files` has a `table`, a `sess_id`, a count of `rows`, and an `action`: written, unchanged or
    removed. `unfinished` are the sessions that were left for a later run. `warnings` are for a person to
    read.
    """

    files: list[ExportedFile] = field(default_factory=list)
    unfinished: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class TrimmedSession:
    """One session that was trimmed.

    `rows` left the archives. Of those, `set_aside` were hidden or superseded, and not in the history.
    """

    sess_id: int
    rows: int
    set_aside: int


@dataclass(frozen=True, slots=True)
class TrimResult:
    """What `trim_history` did.

    Each of `trimmed` has a `sess_id`, the count of `rows` that left the archives, and how many of those were
    `set_aside` and so not in the history. `refused` gives the reason for each chosen session that stays.
    """

    trimmed: list[TrimmedSession] = field(default_factory=list)
    refused: dict[int, str] = field(default_factory=dict)
