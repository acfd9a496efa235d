"""What an answer means for its command."""

from dataclasses import dataclass

from plaza2.cgate import events
from plaza2.scheme import catalogue
from plaza2.scheme.model import MessageLayout, Scheme
from plaza2.scheme.records import Record
from plaza2.scheme.values import UnreadableValue
from plaza2.trading.command import Command
from plaza2.trading.outcomes import OutcomeUnknown, Rejected, Reply

FLOOD, SYSTEM_ERROR = 99, 100


@dataclass(frozen=True, slots=True)
class Flood:
    """The answer of flood control.

    The command was not processed, and nothing will be for `penalty` seconds.
    """

    penalty: float
    text: str


class Replies:
    def __init__(self, scheme: Scheme) -> None:
        # A scheme need not list the two system replies, which any command may get.
        system = (message for message in catalogue.command_scheme() if message.id in (FLOOD, SYSTEM_ERROR))
        self._messages: dict[int, MessageLayout] = {message.id: message for message in (*system, *scheme)}

    def read(
        self, command: Command, answer: events.Data | events.Timeout
    ) -> Reply | Rejected | OutcomeUnknown | Flood:
        if isinstance(answer, events.Timeout):
            return OutcomeUnknown(command, "no reply came in time")
        message = self._messages.get(answer.id)
        if message is None:
            return OutcomeUnknown(command, f"its reply has the unknown id {answer.id}")
        record = Record(message, answer.data)
        try:
            if answer.id == FLOOD:
                return Flood(max(0, record["penalty_remain"]) / 1000, record["message"])
            code = record["code"]
            if answer.id == SYSTEM_ERROR:
                return OutcomeUnknown(
                    command, f"the exchange reported system error {code} ({record['message']})"
                )
            if code:
                return Rejected(command, code, record["message"])
            if len(answer.data) >= max(field.end for field in message.fields):
                return Reply(command, message, answer.data)
        except (KeyError, UnreadableValue):
            pass
        return OutcomeUnknown(command, f"its reply {message.name} cannot be read")
