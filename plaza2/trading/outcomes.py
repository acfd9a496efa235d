"""How a command can end: accepted, rejected, unknown, or never sent."""

import threading
from datetime import datetime

from plaza2.cgate.members import Members
from plaza2.errors import Plaza2Error
from plaza2.scheme.model import MessageLayout
from plaza2.scheme.records import Record
from plaza2.trading.codes import meaning
from plaza2.trading.command import Command
from plaza2.trading.waitable import Waitable


class Reply(Record):
    """The reply by which the exchange accepted `command`.

    The reply's fields are attributes, in any letter case.

    plaza2 makes it from the reply's layout `message` and its bytes `data`.
    """

    __slots__ = ("command",)

    def __init__(self, command: Command, message: MessageLayout, data: bytes) -> None:
        super().__init__(message, data)
        self.command = command

    @property
    def ext_id(self) -> int | None:
        """The ext_id of the order that the command created, or None if it creates none."""
        return self.command.ext_id

    @property
    def warning(self) -> str | None:
        """Says so if a move was accepted and yet no new order stands. Otherwise None."""
        fields = self.command.fields
        names = ("order_id", "order_id1", "order_id2") if "Move" in self.command.name else ()
        if not (old := [str(fields[name]) for name in names if fields.get(name) and self.get(name) == 0]):
            return None
        return (
            f"No new order stands in place of order {' or '.join(old)}. The exchange has cancelled the old "
            "one, or could not move it; `plaza2 recover` shows which orders are active."
        )


class CommandError(Plaza2Error):
    """The `command` was not seen to succeed. The subclass says whether it may have been processed.

    `ext_id` is that of the order which it would create, or None. `text` becomes the error's message.
    """

    def __init__(self, command: Command, text: str) -> None:
        super().__init__(text)
        self.command = command
        self.ext_id = command.ext_id


class Rejected(CommandError):
    """The exchange refused the command with `code`.

    `text` is the exchange's own message. `meaning` is our explanation of the code, or `explained` if given.
    """

    def __init__(self, command: Command, code: int, text: str, explained: str | None = None) -> None:
        self.code, self.text, self.meaning = code, text, explained or meaning(code)
        said = f" The exchange says: {text}" if text else ""
        super().__init__(
            command, f"{command.name} was rejected with code {code}: {self.meaning.rstrip('.')}.{said}"
        )


class Flooded(Rejected):
    """Every attempt got reply 99, so the command was not processed."""

    def __init__(self, command: Command, text: str) -> None:
        super().__init__(command, 99, text, "over the login's rate of commands; lower the order rate")


class NotSent(CommandError):
    """The exchange has not processed the command, for this `reason`, so it is safe to send it again."""

    def __init__(self, command: Command, reason: str) -> None:
        super().__init__(command, f"{command.name} was not sent: {reason}")


class OutcomeUnknown(CommandError):
    """The command may or may not have been processed, for this `reason`. It is never sent again.

    Give the error to `check_order` as its `doubt`, which then counts `reply_timeout` seconds from
    `posted_at`. `cancellation` has the cancel by ext_id for each order, if the trader was told to send one.
    """

    def __init__(self, command: Command, reason: str) -> None:
        self.reason = reason
        # The dispatcher fills these in. With them `check_order` need not wait from now.
        self.posted_at: datetime | None = None
        self.reply_timeout = 60.0
        self.cancellation: list[Pending] = []
        if command.ext_ids:
            advice = f"Do not send it again before checking ext_id {' and '.join(map(str, command.ext_ids))}."
        elif command.cancels:
            advice = "Take the orders as still active; cancelling again is safe."
        else:
            advice = "Look for its effect in the streams before sending it again."
        super().__init__(command, f"The outcome of {command.name} is unknown: {reason}. {advice}")


class Pending(Waitable[Reply]):
    """A `command` on its way. Block on `result()`, keep it as a future, or `await` it.

    The result is a `Reply`, or else Rejected, NotSent or OutcomeUnknown is raised. `cancel()` succeeds only
    while the command has not been posted, and does not cancel an order. The threads in `served_by` bring the
    reply, so they may not wait for it.
    """

    def __init__(
        self,
        command: Command,
        served_by: tuple[threading.Thread | None, ...],
        _members: Members | None = None,
    ) -> None:
        super().__init__(_members, served_by)
        self.command = command
        # Somebody has tried to withdraw it, so reply 99 must not send it again.
        self._is_unwanted = False

    def cancel(self) -> bool:
        """Withdraw the command if it has not been posted yet, and return whether that succeeded."""
        self._is_unwanted = not self.command.cancels
        return super().cancel()

    def _give_up(self) -> None:
        """A cancel goes out even if nobody waits for it any more."""
        if not self.command.cancels:
            self.cancel()

    @property
    def ext_id(self) -> int | None:
        """The ext_id of the order that the command would create, or None. It is known before the reply."""
        return self.command.ext_id
