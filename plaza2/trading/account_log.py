"""What an account's order log shows of a trader's commands."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime

from plaza2.cgate.session import Session
from plaza2.market.account import Account
from plaza2.market.engines import Engines
from plaza2.market.instruments import Instruments
from plaza2.market.orders import Order
from plaza2.replication.stream import partitioned
from plaza2.trading.journal import Journal
from plaza2.trading.outcomes import OutcomeUnknown
from plaza2.trading.sent import Sent
from plaza2.trading.settling import ExpectedOrder, LogClock
from plaza2.trading.verdict import Verdict, judge

log = logging.getLogger("plaza2.trading")


class AccountLog:
    """An account's order log, as evidence about a trader's commands. Only the polling thread may use it."""

    def __init__(
        self,
        session: Session,
        account: Account,
        instruments: Instruments,
        *,
        journal: Journal | None,
        reply_timeout: float,
    ) -> None:
        self.account = account
        self.engines = Engines(session, instruments)
        self.engine = account.partition or 1
        self.name = partitioned("FORTS_TRADE_REPL", account.partition)
        self.clock = LogClock()
        self._journal, self._reply_timeout = journal, reply_timeout
        self._longest_delay = session.gateway.longest_delay
        self._last_heartbeat: datetime | None = None
        # Commands that the log has answered, until their own outcomes say whether the journal must be told.
        self._settled: list[tuple[Sent, list[int]]] = []

    @property
    def is_read(self) -> bool:
        return self.account.log_complete_to is not None

    def reaches(self, posted_at: datetime | None) -> bool:
        return posted_at is not None and self.account.log_reaches(
            self.clock.at_earliest(posted_at), posted_at
        )

    def is_for(self, isin_id: int | None) -> bool:
        return self.account.partition is not None or isin_id in self.account.tracker.isin_ids

    def is_elsewhere(self, isin_id: int) -> bool:
        """Whether the reference data put the instrument on another matching engine than the account's."""
        return self.engines.is_listed and self.engine not in (self._engines_of(isin_id) or [self.engine])

    def hear_time(self) -> None:
        if (heartbeat := self.account.log_complete_to) and heartbeat != self._last_heartbeat:
            self._last_heartbeat = heartbeat
            self.clock.hear(heartbeat, live=True)

    def has_passed(self, sent: Sent) -> bool:
        """Whether the log is complete past the last moment at which the command's rows could come."""
        if sent.posted_at is None or not self.is_read:
            return False
        delay = self._longest_delay if isinstance(sent.outcome, OutcomeUnknown) else 0
        return self.clock.missing(sent.posted_at, max(self._reply_timeout, delay)) is None

    def judge(self, sent: Sent, candidates: Iterable[Order], *, are_new: bool) -> Verdict:
        """`are_new` says that no candidate can be older than the command."""
        (expected,) = ExpectedOrder.of(sent.pending.command, sent.posted_at, self._reply_timeout)
        ageless = replace(expected, posted_at=None) if are_new else expected
        return judge(
            expected,
            {order: ageless.fits(order, self.clock) for order in candidates},
            {self.engine: self},
            engines=self._engines_of(expected.isin_id or 0),
            since=datetime.now(UTC),
            longest_delay=self._longest_delay,
        )

    def settle(self, sent: Sent, order: Order | None) -> None:
        if self._journal is not None:
            self._settled.append((sent, [] if order is None else [order.order_id]))

    def tell_journal(self) -> None:
        settled, self._settled = self._settled, []
        for sent, numbers in settled:
            if (outcome := sent.look()) is None:
                self._settled.append((sent, numbers))
            elif (
                isinstance(outcome, OutcomeUnknown) and self._journal and outcome.posted_at and outcome.ext_id
            ):
                try:
                    self._journal.settle_post(outcome.ext_id, outcome.posted_at, numbers)
                except (OSError, ValueError) as error:
                    log.error("The journal cannot be written: %s", error)

    def _engines_of(self, isin_id: int) -> set[int] | None:
        if self.account.partition is not None and not self.engines.is_listed:
            return None
        own = self.engines.of(isin_id)
        return None if own is None else {max(engine, 1) for engine in own} or {1}
