"""The forms in which a stream can be asked for, and which of them to try next."""

from collections.abc import Iterable

from plaza2.replication.stream import Stream


class Forms:
    """The forms in which a stream can be asked for, and the one to try now.

    They are each of the `choices` under its own name and under the first matching engine's, since the
    exchange is going to remove the plain names. A round begins with the form that worked last, and goes on by
    preference.
    """

    def __init__(self, choices: Iterable[Stream]) -> None:
        self._preferred = list(dict.fromkeys(form for one in choices for form in (one, one.on_engine(1))))
        self._round = list(self._preferred)
        self._working = self._opened_once = self._preferred[0]

    @property
    def current(self) -> Stream:
        return self._round[0]

    @property
    def may_be_luck(self) -> bool:
        """Whether it may have opened only because the refusals ended in the middle of a round."""
        return self.current not in (self._preferred[0], self._working, self._opened_once)

    def refused(self) -> bool:
        """Go on to the next form. False if the round is over, and a new one begins."""
        if has_next := len(self._round) > 1:
            del self._round[0]
        else:
            self._begin_round()
        return has_next

    def doubt(self) -> None:
        """The current form is kept only if the next round ends with it too."""
        self._opened_once = self.current
        self._begin_round()

    def worked(self) -> None:
        self._working = self._opened_once = self.current
        self._begin_round()

    def _begin_round(self) -> None:
        self._round = list(dict.fromkeys([self._working, *self._preferred]))
