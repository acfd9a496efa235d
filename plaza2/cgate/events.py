"""What a listener tells its handler."""

from dataclasses import dataclass, field
from typing import TypeAlias

from plaza2.scheme.model import MessageLayout, Scheme
from plaza2.scheme.records import Record


@dataclass(frozen=True, slots=True)
class Open:
    """The listener has opened with this `scheme`, which is None for the kinds that report none."""

    scheme: Scheme | None


@dataclass(frozen=True, slots=True)
class Close:
    """The listener has closed. `reason` is one of `CloseReason`."""

    reason: int


@dataclass(frozen=True, slots=True)
class Begin:
    """A transaction begins. Its rows count only once `Commit` comes."""


@dataclass(frozen=True, slots=True)
class Commit:
    """The transaction is whole."""


@dataclass(frozen=True, slots=True)
class Rollback:
    """The transaction is withdrawn, and its rows must be dropped."""


@dataclass(frozen=True, slots=True)
class Online:
    """The snapshot is over."""


@dataclass(frozen=True, slots=True)
class LifeNum:
    """The stream's life `number`, with CGate's `flags`. A new number voids the rows of the old one."""

    number: int
    flags: int = 0


@dataclass(frozen=True, slots=True)
class ClearDeleted:
    """Rows of the table at `index` with a revision strictly below `revision` are gone.

    `flags` are as CGate sent them, or 0 from a library that sends none.
    """

    index: int
    revision: int
    flags: int = 0


@dataclass(frozen=True, slots=True)
class ReplState:
    """The `token` from which a later opening can resume, as its `replstate` setting."""

    token: str


@dataclass(frozen=True, slots=True)
class StreamData:
    """A row of `table`, which is at `index` in the scheme.

    `data` is the row's bytes. `nulls` has a byte for each field, or is empty if no field is null.
    """

    index: int
    table: MessageLayout = field(repr=False)
    data: bytes
    nulls: bytes = b""

    @property
    def record(self) -> Record:
        """The row with its fields as attributes, each decoded when it is read."""
        return Record(self.table, self.data, self.nulls)


@dataclass(frozen=True, slots=True)
class Data:
    """A reply to the request that was posted with `user_id`, or a notice from the router.

    `id` and `name` say which message it is, and `data` is its bytes.
    """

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
    """A message whose `type` the vendor does not document."""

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
