"""What a listener tells its handler."""

from dataclasses import dataclass, field
from typing import TypeAlias

from plaza2.scheme.model import Message, Scheme
from plaza2.scheme.records import Record


@dataclass(frozen=True, slots=True)
class Open:
    """`scheme` is None for the kinds of listener that report none."""

    scheme: Scheme | None


@dataclass(frozen=True, slots=True)
class Close:
    """`reason` is one of `CloseReason`."""

    reason: int


@dataclass(frozen=True, slots=True)
class Begin:
    pass


@dataclass(frozen=True, slots=True)
class Commit:
    pass


@dataclass(frozen=True, slots=True)
class Rollback:
    pass


@dataclass(frozen=True, slots=True)
class Online:
    """The snapshot is over."""


@dataclass(frozen=True, slots=True)
class LifeNum:
    number: int
    flags: int = 0


@dataclass(frozen=True, slots=True)
class ClearDeleted:
    """Rows of the table at `index` with a revision strictly below `revision` are gone."""

    index: int
    revision: int
    flags: int = 0


@dataclass(frozen=True, slots=True)
class ReplState:
    token: str


@dataclass(frozen=True, slots=True)
class StreamData:
    """A row of `table`, which is at `index` in the scheme. `nulls` has a byte a field, or is empty."""

    index: int
    table: Message = field(repr=False)
    data: bytes
    nulls: bytes = b""

    @property
    def record(self) -> Record:
        return Record(self.table, self.data, self.nulls)


@dataclass(frozen=True, slots=True)
class Data:
    """A reply to the request that was posted with `user_id`, or a notice from the router."""

    id: int
    name: str
    user_id: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Timeout:
    """No reply came to the request that was posted with `user_id`."""

    user_id: int


@dataclass(frozen=True, slots=True)
class Other:
    """A message of a type that the vendor does not document."""

    type: int


Event: TypeAlias = (
    Open
    | Close
    | Begin
    | Commit
    | Rollback
    | Online
    | LifeNum
    | ClearDeleted
    | ReplState
    | StreamData
    | Data
    | Timeout
    | Other
)
