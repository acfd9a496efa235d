"""What has happened in the clearing's stream since the last filing. It is committed with the rows."""

import json
from dataclasses import asdict, dataclass, field


@dataclass
class ClearingWatch:
    # The clearing that was filed last, and whether event 3 vouched for it.
    session: int | None = None
    announced: bool = False
    # The life number, event_id, sess_id and revision of the last event 3 that was acted on.
    event: list[int | None] = field(default_factory=list)
    # The tables that have got rows since, and when the last of them came, in seconds since 1970.
    written: list[str] = field(default_factory=list)
    written_at: float = 0.0
    # Whether something has come that has not been judged yet.
    pending: bool = False
    # A snapshot's event was found to be older than some rows, so only another event will do.
    overtaken: bool = False
    # A snapshot has brought rows and has not ended, so the mirror is no state that the exchange ever had.
    torn: bool = False

    @classmethod
    def parse(cls, text: str | None) -> "ClearingWatch":
        return cls(**json.loads(text or "{}"))

    def as_text(self) -> str | None:
        return None if self == ClearingWatch() else json.dumps(asdict(self))

    def note(self, table: str, moment: float) -> None:
        self.written, self.written_at, self.pending = sorted({*self.written, table}), moment, True
