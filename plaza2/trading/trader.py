"""Sending commands over a session."""

import asyncio
import os
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

from plaza2.cgate.session import Session
from plaza2.errors import InputError, Plaza2Error
from plaza2.market.account import Account
from plaza2.market.engines import REFERENCE_SECONDS
from plaza2.market.instruments import Instruments
from plaza2.scheme.catalogue import TRADING_COMMANDS
from plaza2.scheme.enums import Side
from plaza2.trading.checks import Caps, Encoder
from plaza2.trading.command import Command
from plaza2.trading.dispatcher import Dispatcher, Policy
from plaza2.trading.journal import Journal
from plaza2.trading.orders import Drafts, Orders, Price
from plaza2.trading.outcomes import OutcomeUnknown, Pending
from plaza2.trading.password_scheme import password_scheme_url
from plaza2.trading.placed_order import PlacedOrder, Placing
from plaza2.trading.placer import Placer
from plaza2.trading.publisher_pair import PublisherPair

MAX_RATE = 3000


class Trader(Orders[Pending]):
    """Sends commands over a session, within the login's rate.

    Each method that sends a command checks its arguments, raising InputError, and returns a `Pending`. Making
    a trader starts the session's thread, and leaving its `with` block closes the trader. Times are in
    seconds.

    Args:
        session: The connection to send over.
        rate: The login's limit on order commands in a second.
        reply_timeout: How long a posted command may go unanswered before its outcome is unknown.
        max_wait: How long an order may wait for the limit or the link before it fails unsent.
        flood_retries: How often a command is sent again after reply 99.
        heartbeat: The interval of cancel-on-disconnect heartbeats, from 1 to 10. By default there are none.
        cancel_unknown: After an unknown outcome, cancel by ext_id. The exchange fines that if it finds
            nothing.
        journal: A file that records each command before it is posted, and then its outcome.
        broker_code: The default for the commands that have this field.
        compliance_id: The default for the commands that have this field.
        max_qty: A larger order is refused.
        clients: Order commands for any other client are refused.
        connect_timeout: How long to wait for the exchange before raising WaitTimeout.
        password_scheme: The vendor's change_password_messages.ini, if it is not beside the library.
        watchdog: Heartbeats go out only while `alive` has been called within this time.
        account: The session's Account, through which `place` follows its orders.
        instruments: The session's Instruments. With an account and without these, it loads its own.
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
    ) -> None:
        if any(live is not None and not live.is_on(session) for live in (account, instruments)):
            raise InputError("The account and the instruments must be on the trader's own session")
        if watchdog is not None and not (heartbeat and watchdog > 0):
            raise InputError("A watchdog must be above 0 s, and needs `heartbeat`, which is what it stops")
        if not 1 <= rate <= MAX_RATE:
            raise InputError(f"The order rate must be from 1 to {MAX_RATE} a second")
        if heartbeat is not None and not 1 <= heartbeat <= 10:
            raise InputError("The exchange wants heartbeats 1 to 10 s apart")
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
        self._own_instruments = Instruments(session) if account is not None and instruments is None else None
        try:
            self._commands = self._open("p2mq", self._policy, {})
            if account is not None and (listing := instruments or self._own_instruments):
                self._placer = Placer(
                    session,
                    account,
                    listing,
                    trader=self,
                    drafts=self._drafts,
                    journal=self._journal,
                    reply_timeout=reply_timeout,
                )
                self._placer.wait_for_instruments(REFERENCE_SECONDS)
            self.alive()
        except BaseException:
            self.close()
            raise

    @property
    def ready(self) -> bool:
        """Whether the channel for commands is open now. While it is not, commands wait."""
        return self._commands.ready

    @property
    def open_orders(self) -> list[PlacedOrder]:
        """The orders given to `place` that have not ended, those that still await an answer included."""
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
        """
        if self._placer is None:
            raise InputError("To follow an order, `place` needs Trader(session, account=Account(session))")
        key = isin_id if symbol is None else symbol
        if not isinstance(key, int | str) or None not in (symbol, isin_id):
            raise InputError("Give `place` either a symbol or an isin_id")
        send = partial(
            self.add_order if visible is None else partial(self.add_iceberg, visible=visible),
            isin_id=self._placer.isin_id_of(key, self._connect_timeout),
            client=client,
            side=side,
            qty=qty,
            price=price,
            ext_id=ext_id,
            **more,
        )
        return self._placer.place(send, ext_id)

    def alive(self) -> None:
        """Say that the strategy is running. With `watchdog`, call it from the strategy's own loop."""
        if self._watchdog is not None:
            self._commands.beat_until = time.monotonic() + self._watchdog

    def send(self, command: str, /, **fields: Any) -> Pending:
        """Send any `command` by its name, with `fields` by the exchange's names, and return its `Pending`.

        A field that is None or left out takes its default. Raises InputError with nothing sent.
        """
        dispatcher, encoder, draft, data = self._prepare(command, fields)
        members = self._session.members
        pending = Pending(draft, (members.thread, dispatcher.thread), members)
        dispatcher.submit(pending, encoder, data)
        return pending

    def check(self, command: str, /, **fields: Any) -> None:
        """Raise InputError if `send` would refuse this `command` with these `fields`. Nothing is sent."""
        self._prepare(command, fields)

    def stop_sending(self, reason: str) -> None:
        """Make the commands that wait, and all later ones, fail as NotSent with this `reason`.

        Those that have been posted still get their replies.
        """
        self._commands.close(reason)

    def close(self, wait: float | None = None) -> None:
        """Let the commands in hand reach their outcomes, for at most `wait` seconds, and close.

        What is then still waiting fails unsent, and what was posted becomes unknown.
        """
        deadline = time.monotonic() + (
            self._policy.max_wait + self._policy.reply_timeout if wait is None else wait
        )
        serving = [
            self._session.members.thread,
            *(dispatcher.thread for dispatcher, _ in self._pairs.values()),
        ]
        try:
            while threading.current_thread() not in serving and time.monotonic() < deadline:
                is_idle = self._placer is None or self._placer.idle
                if is_idle and all(dispatcher.idle for dispatcher, _ in self._pairs.values()):
                    break
                try:
                    self._session.poll()
                except Plaza2Error:
                    break
        finally:
            for dispatcher, pair in self._pairs.values():
                dispatcher.close()
                dispatcher.halt()
                dispatcher.lost()
                self._session.members.remove(pair)
            for part in (self._placer, self._own_instruments, self._journal):
                if part is not None:
                    part.close()
        if threading.current_thread() not in serving and not self._session.members.lock_is_held:
            self._session.members.callbacks.flush()

    def _prepare(self, command: str, fields: dict[str, Any]) -> tuple[Dispatcher, Encoder, Command, bytes]:
        dispatcher = self._passwords() if command.lower() == "changepassword" else self._commands
        encoder = dispatcher.encoder(command)
        client = fields.get("client_code") or fields.get("code")
        if type(client) is str and len(client) == 7 and encoder.message.name in TRADING_COMMANDS:
            fields = _with_broker_apart(fields, client)
        return dispatcher, encoder, *self._drafts.prepare(encoder, fields)

    def _open(self, kind: str, policy: Policy, settings: dict[str, object]) -> Dispatcher:
        if kind not in self._pairs:
            dispatcher = Dispatcher(policy, self._journal, self._on_unknown)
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
        self.close(None if error_type is None else 0)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type | None, *_: object) -> None:
        self._session.members.refuse_under_lock("await the trader's closing")
        await asyncio.to_thread(self.__exit__, error_type)


def _with_broker_apart(fields: dict[str, Any], client: str) -> dict[str, Any]:
    """The streams name a client by seven characters. Commands take the broker's four separately."""
    broker = client[:4]
    if fields.get("broker_code") not in (None, "", broker):
        raise InputError(f"Client {client!r} does not belong to broker {fields['broker_code']!r}")
    name = "client_code" if fields.get("client_code") else "code"
    return fields | {name: client[4:], "broker_code": broker}
