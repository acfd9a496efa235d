"""Sending commands over a session."""

import asyncio
import atexit
import logging
import os
import threading
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

from plaza2.cgate.session import Session
from plaza2.errors import InputError, Plaza2Error
from plaza2.market.account import Account
from plaza2.market.engines import REFERENCE_SECONDS
from plaza2.market.instruments import Instruments
from plaza2.market.orders import Order
from plaza2.scheme.catalogue import TRADING_COMMANDS
from plaza2.scheme.enums import Side
from plaza2.trading.account_log import AccountLog
from plaza2.trading.checks import Caps, CommandEncoder
from plaza2.trading.command import Command
from plaza2.trading.dispatcher import Dispatcher, Policy
from plaza2.trading.journal import Journal
from plaza2.trading.limits import Limits
from plaza2.trading.orders import Drafts, Orders, Price
from plaza2.trading.outcomes import OutcomeUnknown, Pending
from plaza2.trading.password_scheme import password_scheme_url
from plaza2.trading.placed_order import PlacedOrder, Placing
from plaza2.trading.placer import Placer
from plaza2.trading.publisher_pair import PublisherPair
from plaza2.trading.waitable import Waitable

log = logging.getLogger("plaza2.trading")

MAX_RATE = 3000
# A trader that is closing gives up on its cancels when none has ended for this long.
CANCEL_SECONDS = 10.0
MAX_ORDERS_NAMED = 100


class _Fields(Orders[tuple[str, dict[str, Any]]]):
    """A command's name and fields, with nothing checked."""

    def send(self, command: str, /, **fields: Any) -> tuple[str, dict[str, Any]]:
        return command, fields


_FIELDS = _Fields()


class Trader(Orders[Pending]):
    """A sender of commands over a session, within the login's rate.

    Each method that sends a command checks its arguments, raising InputError, and returns a `Pending`. Making
    a trader starts the session's thread, and leaving its `with` block closes the trader. Times are in
    seconds.

    Args:
        session: The connection to send over.
        rate: The login's limit on order commands in a second.
        reply_timeout: How long a posted command may go unanswered before its outcome is unknown.
        max_wait: How long after its call an order or a move may still be posted. Then it fails unsent. A
            cancel waits as long as the link is up, and other commands for at least 60 s.
        flood_retries: How often a command is sent again after reply 99.
        heartbeat: The interval of cancel-on-disconnect heartbeats, from 1 to 10. By default there are none.
        cancel_unknown: After an unknown outcome, cancel by ext_id. The exchange fines that if it finds
            nothing.
        journal: A file that records each command before it is posted, and then its outcome.
        broker_code: The default for the commands that have this field.
        compliance_id: The default for the commands that have this field.
        max_qty: A larger order is refused.
        clients: Order commands for any other client are refused. A code has 3 characters, or 7 to allow only
            the commands that name that broker.
        connect_timeout: How long to wait for the exchange before raising WaitTimeout.
        password_scheme: The vendor's change_password_messages.ini, if it is not beside the library.
        watchdog: Heartbeats go out only while `alive` has been called within this time.
        account: The session's Account, through which `place` follows its orders.
        instruments: The session's Instruments. With an account and without these, it loads its own.
        limits: The desk's `Limits`, which need the account.
        cancel_on_close: Closing halts first. It needs the account.
    """

    def __init__(
        self,
        session: Session,
        *,
        rate: int = 30,
        reply_timeout: float = 60.0,
        max_wait: float = 5.0,
        flood_retries: int = 3,
        heartbeat: float | None = None,
        cancel_unknown: bool = False,
        journal: str | os.PathLike[str] | None = None,
        broker_code: str | None = None,
        compliance_id: str | None = None,
        max_qty: int | None = None,
        clients: Collection[str] | None = None,
        connect_timeout: float | None = 30.0,
        password_scheme: str | os.PathLike[str] | None = None,
        watchdog: float | None = None,
        account: Account | None = None,
        instruments: Instruments | None = None,
        limits: Limits | None = None,
        cancel_on_close: bool = False,
    ) -> None:
        limits = None if limits == Limits() else limits
        if limits is not None and not isinstance(limits, Limits):
            raise InputError("limits must be a plaza2.Limits")
        if account is None and (limits or cancel_on_close):
            raise InputError("limits and cancel_on_close need Trader(session, account=Account(session))")
        if any(live is not None and not live.is_on(session) for live in (account, instruments)):
            raise InputError("The account and the instruments must be on the trader's own session")
        if watchdog is not None and not (heartbeat and watchdog > 0):
            raise InputError("A watchdog must be above 0 s, and needs `heartbeat`, which is what it stops")
        if not 1 <= rate <= MAX_RATE:
            raise InputError(f"The order rate must be from 1 to {MAX_RATE} a second")
        if heartbeat is not None and not 1 <= heartbeat <= 10:
            raise InputError(
                "Heartbeats must be 1 to 10 s apart. The exchange wants one at least every 10 s."
            )
        if not (0 < reply_timeout <= 3600 and max_wait > 0 and flood_retries >= 0):
            raise InputError(
                "reply_timeout must be above 0 and within an hour, max_wait above 0, flood_retries 0 or more"
            )
        if isinstance(clients, str):
            raise InputError("clients must be a list of client codes")
        self._session = session
        self._watchdog = watchdog
        self._policy = Policy(rate, reply_timeout, max_wait, flood_retries, heartbeat)
        self._drafts = Drafts(Caps(max_qty, clients), broker_code=broker_code, compliance_id=compliance_id)
        self._cancel_unknown = cancel_unknown
        self._connect_timeout = connect_timeout
        self._password_scheme = password_scheme
        self._journal = None if journal is None else Journal(journal)
        self._opening = threading.Lock()
        self._pairs: dict[str, tuple[Dispatcher, PublisherPair]] = {}
        self._placer: Placer | None = None
        self._cancel_on_close, self._is_closed, self._process = cancel_on_close, False, os.getpid()
        self._own_instruments = Instruments(session) if account is not None and instruments is None else None
        try:
            self._commands = self._main_channel()
            if account is not None and (listing := instruments or self._own_instruments):
                self._placer = Placer(
                    session,
                    AccountLog(session, account, listing, journal=self._journal, reply_timeout=reply_timeout),
                    listing,
                    dispatcher=self._commands,
                    drafts=self._drafts,
                    prepare=self._prepare,
                    limits=limits,
                )
                patience = connect_timeout if limits else REFERENCE_SECONDS
                self._placer.wait_for_instruments(patience)
                self._placer.wait_for_quotes(patience)
            self.alive()
            session.members.before_close.append(self._close_with_session)
            atexit.register(self._close_at_exit)
        except BaseException:
            self.close()
            raise

    @property
    def ready(self) -> bool:
        """Whether the channel for commands is open now. While it is not, commands wait."""
        return self._commands.ready

    @property
    def open_orders(self) -> list[PlacedOrder]:
        """The orders given to `place` or `adopt` that are not known to have ended."""
        return [] if self._placer is None else self._placer.open_orders

    def place(
        self,
        symbol: str | None = None,
        *,
        isin_id: int | None = None,
        client: str,
        side: Side,
        qty: int,
        price: Price,
        visible: int | None = None,
        ext_id: int | None = None,
        **more: Any,
    ) -> Placing:
        """Send an order, and follow it to its end. Returns a future whose result is a `PlacedOrder`.

        It takes a `symbol` or an `isin_id`. `client`, `side`, `qty`, `price`, `ext_id` and `more` are as in
        `add_order`, or with `visible` as in `add_iceberg`.

        Raises InputError with nothing sent. The future raises Rejected or NotSent if no order was placed. An
        unknown outcome is settled from the log, and raised only if that has become impossible.

        An instrument on a matching engine that the account does not follow raises InputError. If you choose
        the `ext_id`, other orders may share it, so the future waits for the reply.
        """
        called_at, placer = time.monotonic(), self._placer_for("place")
        key = isin_id if symbol is None else symbol
        if isinstance(key, bool) or not isinstance(key, Integral | str) or None not in (symbol, isin_id):
            raise InputError("Give `place` either a symbol or an isin_id")
        more |= {"client": client, "side": side, "qty": qty, "price": price, "ext_id": ext_id}
        more["isin_id"] = placer.isin_id_of(key if isinstance(key, str) else int(key), self._connect_timeout)
        name, fields = (
            _FIELDS.add_order(**more) if visible is None else _FIELDS.add_iceberg(visible=visible, **more)
        )
        return placer.place(*self._prepare(name, fields), called_at)

    def adopt(self, order: Order) -> PlacedOrder:
        """Follow an `order` of the account as if this trader had placed it, and return its `PlacedOrder`.

        Adopting it again gives the same object. Raises InputError for an order that is not the account's, or
        whose client is not among `clients`.
        """
        if not isinstance(order, Order):
            raise InputError("`adopt` takes an Order, such as one of account.active_orders")
        return self._placer_for("adopt").adopt(order)

    def halt(self, *, everything: bool = False) -> Waitable[None]:
        """Refuse new orders and moves, withdraw those that wait, and cancel the orders that stand.

        Returns a future that completes when the log shows none of the orders that this trader has
        placed, added or adopted. Await it, or block on `result()`. A cancel that fails is tried again. With
        `everything`, the account's other orders are cancelled too, as far as `clients` allows.

        The future raises Plaza2Error if the orders can no longer be followed. Without an account this raises
        InputError.
        """
        return self._placer_for("halt").halt(everything=everything)

    def resume(self) -> None:
        """Take orders again after `halt`. Those that it was cancelling are still cancelled."""
        self._placer_for("resume").resume()

    def alive(self) -> None:
        """Say that the strategy is running. With `watchdog`, call it from the strategy's own loop."""
        if self._watchdog is not None:
            self._commands.beat_until = time.monotonic() + self._watchdog

    def send(self, command: str, /, **fields: Any) -> Pending:
        """Send any `command` by its name, with `fields` by the exchange's names, and return its `Pending`.

        A field that is None or left out takes its default. Raises InputError with nothing sent.
        """
        if command.lower() == "changepassword":
            dispatcher = self._passwords()
            return dispatcher.submit(*self._prepare(command, fields, dispatcher))
        encoder = self._commands.encoder(command)
        draft, data = self._drafts.prepare(encoder, fields)
        if self._placer is not None and draft.name in TRADING_COMMANDS:
            return self._placer.submit(encoder, draft, data)
        return self._commands.submit(encoder, draft, data)

    def check(self, command: str, /, **fields: Any) -> None:
        """Raise InputError if this `command` or its `fields` are wrong. It sends nothing."""
        self._prepare(command, fields, self._passwords() if command.lower() == "changepassword" else None)

    def stop_sending(self, reason: str, *, cancels_too: bool = False) -> None:
        """Make the commands that wait, and all later ones, fail as NotSent with this `reason`, for good.

        Cancels still go out, unless `cancels_too`. What has been posted still gets its reply.
        """
        self._commands.refuse(reason, lambda command: cancels_too or not command.cancels)

    def close(self, wait: float | None = None) -> None:
        """Let the commands in hand reach their outcomes, for at most `wait` seconds, and close.

        By default it waits for the reply timeout, and longer while cancels are getting through. What is then
        still waiting fails unsent, what was posted becomes unknown, and what may still stand is logged.
        """
        self._close(wait, abruptly=False)

    def _close_with_session(self) -> None:
        self._close(None, abruptly=True, reason="the session was closed")

    def _close_at_exit(self) -> None:
        if self._process == os.getpid() and (self._cancel_on_close or self._cancels_left()):
            self._close(None, abruptly=True)

    def _close(self, wait: float | None, *, abruptly: bool, reason: str = "the trader was closed") -> None:
        """When it is closed `abruptly`, only cancels are waited for."""
        if self._is_closed:
            return
        members, dispatchers = self._session.members, [dispatcher for dispatcher, _ in self._pairs.values()]
        may_wait = threading.current_thread() not in (members.thread, *(one.thread for one in dispatchers))
        halt = None
        try:
            if abruptly:
                for dispatcher in dispatchers:
                    dispatcher.refuse("the trader is closed", lambda command: not command.cancels)
            if self._placer is not None and abruptly:
                self._placer.withdraw_moves("the trader is closed")
            halt = self._placer.halt(everything=False) if self._placer and self._cancel_on_close else None
            if may_wait:
                self._drain(wait, halt, dispatchers if not abruptly else None)
        finally:
            self._is_closed = True
            is_cut_short = bool(self._cancels_left())
            unconfirmed = [repr(command) for dispatcher in dispatchers for command in dispatcher.cancels]
            atexit.unregister(self._close_at_exit)
            with suppress(ValueError):
                members.before_close.remove(self._close_with_session)
            for dispatcher, pair in self._pairs.values():
                dispatcher.close()
                dispatcher.halt()
                dispatcher.lost()
                members.remove(pair)
            if self._placer is not None:
                self._placer.close(reason)
                level = logging.WARNING if abruptly or is_cut_short or halt else logging.INFO
                _name(level, "These orders may still stand", self._placer.may_stand())
            _name(logging.WARNING, "These cancels were not confirmed, so their orders may stand", unconfirmed)
            for part in (self._own_instruments, self._journal):
                if part is not None:
                    part.close()
        if may_wait and not members.lock_is_held:
            members.callbacks.flush()

    def _drain(
        self, wait: float | None, halt: Waitable[None] | None, others: list[Dispatcher] | None
    ) -> None:
        """Wait for the cancels. With `others`, also for their other commands and for the whole `halt`."""
        policy, started = self._policy, time.monotonic()
        longest = max(policy.reply_timeout, self._session.gateway.longest_delay if halt else 0)
        deadline = started + (policy.max_wait + longest if wait is None else wait)
        left, progressed_at = self._cancels_left(), started
        while True:
            now, before, left = time.monotonic(), left, self._cancels_left()
            progressed_at = now if left < before else progressed_at
            is_halting = halt is not None and not halt.done()
            is_busy = is_halting or (self._placer is not None and self._placer.has_unsent)
            waits_for_all = others is not None and (is_busy or not all(one.idle for one in others))
            waits_for_cancels = (left or is_halting) and now < progressed_at + CANCEL_SECONDS
            if not (
                (waits_for_all or waits_for_cancels) if now < deadline else wait is None and waits_for_cancels
            ):
                return
            try:
                self._session.poll()
            except Plaza2Error:
                return

    def _cancels_left(self) -> int:
        count = sum(len(dispatcher.cancels) for dispatcher, _ in self._pairs.values())
        return count + (0 if self._placer is None else self._placer.cancelling)

    def _placer_for(self, method: str) -> Placer:
        if self._placer is None:
            raise InputError(f"To follow orders, `{method}` needs Trader(session, account=Account(session))")
        return self._placer

    def _prepare(
        self, command: str, fields: Mapping[str, Any], dispatcher: Dispatcher | None = None
    ) -> tuple[CommandEncoder, Command, bytes]:
        encoder = (dispatcher or self._commands).encoder(command)
        return encoder, *self._drafts.prepare(encoder, fields)

    def _open(self, kind: str, policy: Policy, settings: dict[str, object]) -> Dispatcher:
        if kind not in self._pairs:
            dispatcher = Dispatcher(policy, self._journal, self._on_unknown, self._session.members)
            settings = {"timeout": round(policy.reply_timeout * 1000), **settings}
            pair = PublisherPair(kind, settings, dispatcher, self._session.gateway.retry_delay)
            self._pairs = {**self._pairs, kind: (dispatcher, pair)}
            self._session.members.add(pair)
            self._session.members.on_close(dispatcher.close)
        dispatcher, _ = self._pairs[kind]
        self._session.start().wait(
            lambda: dispatcher.scheme, self._connect_timeout, "the channel for commands"
        )
        return dispatcher

    def _main_channel(self) -> Dispatcher:
        return self._open("p2mq", self._policy, {})

    def _passwords(self) -> Dispatcher:
        gateway = self._session.gateway
        if "mqpwd" not in gateway.subsystems:
            raise InputError('ChangePassword needs Gateway(subsystems=("mq", "replclient", "mqpwd"))')
        scheme = password_scheme_url(gateway.library().path, self._password_scheme)
        policy = replace(self._policy, heartbeat=None)
        with self._opening:
            return self._open("p2mqpwd", policy, {"scheme": scheme})

    def _on_unknown(self, error: OutcomeUnknown) -> None:
        if not self._cancel_unknown:
            return
        fields = error.command.fields
        for ext_id in error.command.ext_ids:
            # An iceberg's move names no client, which a cap on clients refuses.
            with suppress(InputError):
                error.cancellation.append(
                    self.cancel_all(
                        ext_id=ext_id, client=fields.get("client_code"), broker_code=fields.get("broker_code")
                    )
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self._close(None, abruptly=error_type is not None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type | None, *_: object) -> None:
        self._session.members.refuse_under_lock("await the trader's closing")
        await asyncio.to_thread(self.__exit__, error_type)


def _name(level: int, heading: str, items: list[str]) -> None:
    if items:
        more = f"; and {len(items) - MAX_ORDERS_NAMED:,} more" if len(items) > MAX_ORDERS_NAMED else ""
        log.log(level, "%s: %s%s", heading, "; ".join(items[:MAX_ORDERS_NAMED]), more)


class PasswordChanger(Trader):
    """A trader that opens only the channel for passwords, which is all that a one-time password allows."""

    def _main_channel(self) -> Dispatcher:
        return self._passwords()
