"""The exchange's answers to posted commands."""

from functools import cached_property

from plaza2.scheme import catalogue
from plaza2.scheme.model import Message
from plaza2.scheme.records import pack

_SYSTEM_ERROR = 100


class Commands:
    """Answers each command with the reply that its scheme names, and changes nothing in the market."""

    @cached_property
    def messages(self) -> tuple[Message, ...]:
        return catalogue.command_scheme().messages

    @cached_property
    def _index_of(self) -> dict[int, int]:
        return {message.id: index for index, message in enumerate(self.messages)}

    def execute(self, message_id: int, body: bytes) -> tuple[int, bytes] | None:
        """The reply's index in the scheme and its body, or None for a command that has no reply."""
        command = self.messages[self._index_of[message_id]] if message_id in self._index_of else None
        if command is None or "request" not in command.hints or len(body) != command.size:
            return self._reply(_SYSTEM_ERROR, code=-1, message="The message is not a command of the scheme")
        if replies := command.hints.get("replies"):
            return self._reply(int(replies.split(",")[0]))
        return None

    def _reply(self, message_id: int, **values: object) -> tuple[int, bytes]:
        index = self._index_of[message_id]
        return index, pack(self.messages[index], values)
