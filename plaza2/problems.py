"""Why something is not working now, though it may be later."""

from enum import StrEnum
from typing import Self


class ProblemKind(StrEnum):
    """What a `Problem` is about. Later versions may add kinds.

    Attributes:
        LINK: No router answers, or it has no link to the exchange.
        REFUSED: The server refused to open the stream, or the channel for commands.
        SILENT: The server did not answer in time.
        CLOSED: A stream that was working was closed by the server, or lost its link.
        SCHEME: The server's scheme does not fit what is needed of it.
        BEHIND: A snapshot is not published yet, or the log does not continue it.
        STANDBY: Another sync writes the stream.
        DATABASE: The database cannot be reached, or does not take the rows.
    """

    LINK = "link"
    REFUSED = "refused"
    SILENT = "silent"
    CLOSED = "closed"
    SCHEME = "scheme"
    BEHIND = "behind"
    STANDBY = "standby"
    DATABASE = "database"


class Problem(str):
    """The sentence `text`, for a person, with a `kind` by which a program tells problems apart."""

    kind: ProblemKind

    def __new__(cls, kind: ProblemKind, text: str) -> Self:
        problem = super().__new__(cls, text)
        problem.kind = kind
        return problem

    def __reduce__(self) -> tuple[type[Self], tuple[ProblemKind, str]]:
        return type(self), (self.kind, str(self))
