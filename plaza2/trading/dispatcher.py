"""Posting commands within the exchange's limits, and seeing each to exactly one outcome."""

import itertools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from plaza2.cgate import CGateError, IncorrectStateError, Publisher, events
from plaza2.cgate.members import Members
from plaza2.errors import InputError
from plaza2.scheme.catalogue import TRADING_COMMANDS
from plaza2.scheme.model import Scheme
from plaza2.trading.checks import CommandEncoder, find_command
from plaza2.trading.command import Command
from plaza2.trading.journal import Journal, Unsettled
from plaza2.trading.limiter import Limiter, Slot
from plaza2.trading.outcomes import CommandError, Flooded, NotSent, OutcomeUnknown, Pending, Rejected, Reply
from plaza2.trading.replies import Flood, Replies

log = logging.getLogger("plaza2.trading")

OTHER_RATE = 1000
MAX_WAITING = 100_000
# Only an order goes stale quickly. Any other command may wait at least this long, and a cancel as long as
# the link is up.
OTHER_WAIT_SECONDS = 60.0
# The library reports a timeout itself. Ours is for when it does not.
TIMEOUT_GRACE_SECONDS = 0.5
HEARTBEAT = "CODHeartbeat"
_RECALLED = "a mass cancel came while it waited"
# How soon heartbeats go on after a stalled strategy has come back.
WATCHDOG_SECONDS = 0.1


@dataclass(frozen=True)
class Policy:
    rate: int
    reply_timeout: float
    max_wait: float
    flood_retries: int
    heartbeat: float | None


@dataclass(slots=True, eq=False)
class _Request:
    command: Command
    encoder: CommandEncoder
    data: bytes
    send_by: float
    # Its place among all that were submitted.
    number: int
    # It replaces an order that is being followed, so it doubles nothing whatever else has its ext_id.
    may_repeat: bool
    # It is made after the post, unless the command has to wait.
    pending: Pending | None = None
    reply_by: float = 0.0
    attempts: int = 0
    slot: Slot | None = None
    entry: str | None = None
    # In Unix seconds.
    posted_at: float = 0.0
    # A mass cancel has been given since, so reply 99 must not send it again.
    recalled: bool = False
    # A mass cancel that must go after the orders that were waiting before it.
    follows: bool = False


class Dispatcher:
    """The sender of one publisher. A command goes out on its caller's thread if nothing holds it back, and
    otherwise on the dispatcher's own. Futures are completed outside the lock, since they run users' code.
    """

    def __init__(
        self,
        policy: Policy,
        journal: Journal | None,
        on_unknown: Callable[[OutcomeUnknown], None],
        members: Members | None = None,
    ) -> None:
        self.scheme: Scheme | None = None
        # Heartbeats stop at this moment of the monotonic clock. A watchdog keeps putting it off.
        self.beat_until = math.inf
        self._beat_withheld = False
        self.policy = policy
        self._journal = journal
        self._on_unknown = on_unknown
        self._lock = threading.Lock()
        self._wake = threading.Condition(self._lock)
        self._publisher: Publisher | None = None
        self._replies: Replies | None = None
        self._encoders: dict[str, CommandEncoder] = {}
        trading, self._other_limiter = Limiter(policy.rate), Limiter(OTHER_RATE)
        # In order of priority: cancels, cancels that follow waiting orders, orders, the rest.
        self._lanes: list[tuple[deque[_Request], Limiter]] = [
            (deque(), limiter) for limiter in (trading, trading, trading, self._other_limiter)
        ]
        self._cancels, self._following, self._orders, _ = (queue for queue, _ in self._lanes)
        self._numbers = itertools.count()
        self._last_order: _Request | None = None
        self._posted: dict[int, _Request] = {}
        self._ended: list[tuple[Pending, Reply | Exception]] = []
        self._user_ids = itertools.count()
        self._hold_until = 0.0
        self._next_heartbeat = 0.0 if policy.heartbeat else math.inf
        self._sleeping_until = 0.0
        self._closed = False
        self._members = members
        # By its reason, which commands are refused.
        self._refusals: dict[str, Callable[[Command], bool]] = {}
        self.thread = threading.Thread(target=self._run, name="plaza2-dispatcher", daemon=True)
        self.thread.start()

    @property
    def ready(self) -> bool:
        return self._publisher is not None

    @property
    def idle(self) -> bool:
        return not (self._posted or any(queue for queue, _ in self._lanes))

    @property
    def cancels(self) -> list[Command]:
        """Those that wait or have not been answered."""
        with self._lock:
            requests = (*self._cancels, *self._following, *self._posted.values())
        return [request.command for request in requests if request.command.cancels]

    def encoder(self, name: str) -> CommandEncoder:
        encoders = self._encoders
        if name not in encoders:
            message = find_command(name, self.scheme)
            encoders[name] = encoders[message.name] = encoders.get(message.name) or CommandEncoder(message)
        return encoders[name]

    def submit(
        self,
        encoder: CommandEncoder,
        command: Command,
        data: bytes,
        called_at: float | None = None,
        *,
        may_repeat: bool = False,
    ) -> Pending:
        """Raises InputError, with nothing sent, if the journal has the command's ext_id unsettled."""
        now, patience, is_order = time.monotonic(), self.policy.max_wait, command.places_orders
        send_by = (called_at or now) + (patience if is_order else max(patience, OTHER_WAIT_SECONDS))
        with self._lock:
            request = _Request(command, encoder, data, send_by, next(self._numbers), may_repeat)
            if is_order:
                self._last_order = request
            elif command.name == "DelUserOrders":
                request.follows = self._recall(command)
            queue, limiter = self._lanes[2] if is_order else self._lane(request)
            if self._refusals and (reason := self._refusal(command)):
                self._end(request, NotSent(command, reason))
            elif len(queue) >= MAX_WAITING:
                self._end(request, NotSent(command, f"{MAX_WAITING:,} commands are waiting"))
            elif send_by < now:
                self._end(request, NotSent(command, "it waited too long before its turn"))
            elif (
                queue
                or self._cancels
                or (self._following and not command.cancels)
                or request.follows
                or self._hold_until > now
                or limiter.ready_at(now) > now
                or not self._post(request, limiter)
            ):
                if self._journal is not None and not may_repeat:
                    # A journal that cannot be read fails the command when its turn comes.
                    with suppress(OSError):
                        self._journal.refuse_repeat(command)
                queue.append(request)
                self._wake.notify()
            elif request.reply_by < self._sleeping_until:
                self._wake.notify()
            pending = self._pending(request)
        self._announce()
        return pending

    def interrupted(self, command: Command) -> Pending | None:
        """The future of an order whose `submit` an exception has cut short, if it may go or have gone."""
        with self._lock:
            if (request := self._last_order) is None or request.command is not command:
                return None
            if request.pending is None and request not in (*self._posted.values(), *self._orders):
                return None
            self._wake.notify()
            return self._pending(request, running=request.attempts > 0)

    def refuse(self, reason: str, which: Callable[[Command], bool]) -> None:
        """Fail those commands that wait, and all later ones. What has been posted is seen to its outcome."""
        with self._lock:
            self._refusals[reason] = which
            for request in self._posted.values():
                request.recalled |= which(request.command) and request.command.places_orders
            for queue, _ in self._lanes:
                waiting = list(queue)
                queue.clear()
                for request in waiting:
                    if which(request.command):
                        self._end(request, NotSent(request.command, reason))
                    else:
                        queue.append(request)
            self._wake.notify()
        self._announce()

    def bar(self, reason: str, which: Callable[[Command], bool]) -> None:
        """Like `refuse`, but those that wait fail only in their turn. It takes no lock, for signals' sake."""
        self._refusals[reason] = which

    def allow(self, reason: str) -> None:
        with self._lock:
            self._refusals.pop(reason, None)

    def close(self, reason: str = "the trader is closed") -> None:
        self.refuse(reason, lambda _: True)
        with self._lock:
            self._closed = True
            self._wake.notify()

    def opened(self, publisher: Publisher, scheme: Scheme) -> None:
        with self._lock:
            if scheme != self.scheme:
                self.scheme, self._replies, self._encoders = scheme, Replies(scheme), {}
            self._publisher = publisher
            self._wake.notify()

    def halt(self) -> None:
        with self._lock:
            self._publisher = None

    def lost(self) -> None:
        with self._lock:
            while self._posted:
                request = self._posted.pop(next(iter(self._posted)))
                self._end(request, OutcomeUnknown(request.command, "the link was lost after it was posted"))
            self._wake.notify()
        self._announce()

    def answered(self, answers: list[events.Data | events.Timeout]) -> None:
        with self._lock:
            now = time.monotonic()
            for answer in answers:
                request = self._posted.pop(answer.user_id, None)
                if request is None or request.slot is None or self._replies is None:
                    log.debug("A late answer to request %s was passed over", answer.user_id)
                    continue
                request.slot.answered(now)
                outcome = self._replies.read(request.command, answer)
                if isinstance(outcome, Flood):
                    self._hold(request, outcome, now)
                else:
                    self._end(request, outcome)
            if self._closed or any(queue for queue, _ in self._lanes):
                self._wake.notify()
        self._announce()

    def _refusal(self, command: Command) -> str | None:
        return next((reason for reason, which in self._refusals.copy().items() if which(command)), None)

    def _pending(self, request: _Request, *, running: bool = False) -> Pending:
        """With `running`, a new one can no longer be withdrawn."""
        if request.pending is None:
            serving = None if self._members is None else self._members.thread, self.thread
            request.pending = Pending(request.command, serving, self._members)
            if running:
                request.pending.set_running_or_notify_cancel()
        return request.pending

    def _lane(self, request: _Request) -> tuple[deque[_Request], Limiter]:
        command = request.command
        return self._lanes[
            int(request.follows) if command.cancels else 2 if command.name in TRADING_COMMANDS else 3
        ]

    def _recall(self, mass_cancel: Command) -> bool:
        """End the waiting orders that it matches. True if it may match others, which it must then follow."""
        for request in self._posted.values():
            request.recalled |= request.command.is_cancelled_by(mass_cancel) is not False
        waiting, follows = list(self._orders), False
        self._orders.clear()
        for request in waiting:
            command = request.command
            if matches := command.is_cancelled_by(mass_cancel):
                self._end(request, NotSent(command, _RECALLED))
                continue
            self._orders.append(request)
            # A cancel that overtakes a move finds the old order, unless it names the new one's ext_id.
            if matches is None and ("Move" not in command.name or mass_cancel.fields.get("ext_id")):
                follows = request.recalled = True
        return follows

    def _ready_at(self, limiter: Limiter, now: float) -> float:
        return max(self._hold_until, limiter.ready_at(now)) if self._publisher else math.inf

    def _hold(self, request: _Request, flood: Flood, now: float) -> None:
        command = request.command
        self._hold_until = max(self._hold_until, now + flood.penalty)
        if request.recalled:
            self._end(request, NotSent(command, self._refusal(command) or _RECALLED))
            return
        if request.attempts > self.policy.flood_retries or self._refusal(command):
            self._end(request, Flooded(command, flood.text))
            return
        log.warning("The exchange is refusing commands for %.0f ms (reply 99)", flood.penalty * 1000)
        self._record(request, "flood")
        queue, _ = self._lane(request)
        # Back to its old place, ahead of everything that was given later.
        place = next((n for n, other in enumerate(queue) if other.number > request.number), len(queue))
        queue.insert(place, request)

    def _post(self, request: _Request, limiter: Limiter) -> bool:
        """False if the request must go on waiting, because the publisher has failed. Raises Unsettled."""
        pending, publisher, command = request.pending, self._publisher, request.command
        if publisher is None or not publisher._is_active():
            self._publisher = None
            return False
        if pending is not None and not pending.running() and not pending.set_running_or_notify_cancel():
            return True
        if pending is not None and pending._is_unwanted and request.attempts:
            self._end(request, NotSent(command, "it was withdrawn"))
            return True
        try:
            # The scheme may have changed while it waited.
            if self._encoders.get(command.name) is not request.encoder:
                request.encoder = self.encoder(command.name)
                request.data = request.encoder.encode(command)
            if self._journal is None:
                request.posted_at = time.time()
            else:
                request.entry, moment = self._journal.before_post(
                    command, self.policy.reply_timeout, may_repeat=request.may_repeat
                )
                request.posted_at = moment.timestamp()
        except Unsettled:
            raise
        except (ValueError, OSError) as error:
            reason = (
                str(error) if isinstance(error, InputError) else f"the journal cannot be written ({error})"
            )
            self._end(request, NotSent(command, reason))
            return True
        user_id = next(self._user_ids) % 0xFFFFFFFF + 1
        now = time.monotonic()
        request.attempts += 1
        request.slot = limiter.take(now)
        request.reply_by = now + self.policy.reply_timeout + TIMEOUT_GRACE_SECONDS
        # Noted first, so that an interrupt in the middle of the post still ends in an outcome.
        self._posted[user_id] = request
        need_reply = command.name != HEARTBEAT
        try:
            publisher.post(command.name, request.data, user_id=user_id, need_reply=need_reply)
        except (CGateError, InputError) as error:
            # No code of cg_pub_post promises that nothing left.
            doubt = isinstance(error, CGateError) and error.call == "cg_pub_post"
            if doubt and isinstance(error, IncorrectStateError) and command.cancels and request.attempts == 1:
                # The link has just gone, and a cancel that goes twice does no harm.
                self._record(self._posted.pop(user_id), "unknown")
                return False
            self._end(self._posted.pop(user_id), (OutcomeUnknown if doubt else NotSent)(command, str(error)))
        else:
            if not need_reply:
                self._end(self._posted.pop(user_id), Reply(command, request.encoder.message, request.data))
        self._pending(request, running=True)
        return True

    def _end(self, request: _Request, outcome: Reply | CommandError) -> None:
        pending = self._pending(request)
        if isinstance(outcome, OutcomeUnknown):
            outcome.posted_at = datetime.fromtimestamp(request.posted_at, UTC)
            outcome.reply_timeout = self.policy.reply_timeout
        if request.entry is not None:
            match outcome:
                case Reply():
                    self._record(request, "accepted", reply=dict(outcome))
                case Rejected():
                    self._record(request, "rejected", code=outcome.code)
                case _:
                    self._record(request, "unknown" if isinstance(outcome, OutcomeUnknown) else "not sent")
        if pending.running() or pending.set_running_or_notify_cancel():
            self._ended.append((pending, outcome))

    def _record(self, request: _Request, outcome: str, **details: Any) -> None:
        entry, request.entry = request.entry, None
        if self._journal is not None and entry is not None:
            try:
                self._journal.outcome(entry, outcome, **details)
            except (OSError, ValueError) as error:
                log.error("The journal cannot be written: %s", error)

    def _announce(self) -> None:
        if not self._ended:
            return
        with self._lock:
            ended, self._ended = self._ended, []
        for pending, outcome in ended:
            if isinstance(outcome, Reply):
                pending.set_result(outcome)
                continue
            if isinstance(outcome, OutcomeUnknown):
                self._on_unknown(outcome)
            pending.set_exception(outcome)

    def _run(self) -> None:
        while not (self._closed and not self._posted):
            with self._lock:
                now = time.monotonic()
                self._sleeping_until = min(self._expire(now), self._beat(now), self._send_next(now), now + 1)
                if not self._ended and self._sleeping_until > now:
                    self._wake.wait(self._sleeping_until - now)
            self._announce()

    def _expire(self, now: float) -> float:
        """Like the two below, it returns when it next has something to do."""
        due = math.inf
        for queue, _ in self._lanes:
            if self._publisher is not None and (queue is self._cancels or queue is self._following):
                continue
            while queue and queue[0].send_by < now:
                request = queue.popleft()
                cause = "for the rate limit" if self._publisher else "for the link to the exchange"
                self._end(request, NotSent(request.command, f"it waited too long {cause}"))
            due = min(due, queue[0].send_by if queue else due)
        while self._posted:
            user_id, request = next(iter(self._posted.items()))
            if request.reply_by > now:
                return min(due, request.reply_by)
            self._end(self._posted.pop(user_id), OutcomeUnknown(request.command, "no reply came in time"))
        return due

    def _send_next(self, now: float) -> float:
        due = math.inf
        for queue, limiter in self._lanes:
            if not queue or (
                queue is self._following and self._orders and self._orders[0].number < queue[0].number
            ):
                continue
            due = min(due, self._ready_at(limiter, now))
            if due <= now:
                try:
                    if self._refusals and (reason := self._refusal(command := queue[0].command)):
                        self._end(queue.popleft(), NotSent(command, reason))
                    elif self._post(queue[0], limiter):
                        queue.popleft()
                except Unsettled as error:
                    request = queue.popleft()
                    self._end(request, NotSent(request.command, str(error)))
                break
        return due

    def _beat(self, now: float) -> float:
        due = max(self._next_heartbeat, self._ready_at(self._other_limiter, now))
        if due > now or self._publisher is None or self.policy.heartbeat is None:
            return due
        withheld, self._beat_withheld = self._beat_withheld, now > self.beat_until
        if self._beat_withheld:
            if not withheld:
                log.error("Heartbeats have stopped, because trader.alive() was not called in time")
            return now + WATCHDOG_SECONDS
        try:
            self._other_limiter.take(now).answered(now)
            data = self.encoder(HEARTBEAT).encode(Command(HEARTBEAT, {}))
            self._publisher.post(HEARTBEAT, data, need_reply=False)
        except (CGateError, InputError) as error:
            log.warning("A cancel-on-disconnect heartbeat was not sent: %s", error)
        # A little early at the top of the range, and never early at the bottom.
        self._next_heartbeat = time.monotonic() + min(self.policy.heartbeat, 9.5)
        return self._next_heartbeat
