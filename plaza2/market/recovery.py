"""The login's orders, fills and positions on all matching engines."""

from collections.abc import Iterator
from contextlib import suppress

from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.market.account import Account
from plaza2.market.engines import REFERENCE_SECONDS
from plaza2.market.every_engine import EveryEngine
from plaza2.replication.live import Live

# How long FORTS_POS_REPL and the deals may disagree before that counts, and a refused stream be tried again.
CATCH_UP_SECONDS = 2


class EngineAccounts(Live):
    """An `Account` for each matching engine, or for the one `partition`, while `session` is polled.

    Going through it gives the accounts. It follows the engines that the reference data list, and
    `instruments` has those data. While the engines are not known, it has the default one's account and is not
    valid. Waiting for it raises InputError if the exchange has no such partition.
    """

    def __init__(self, session: Session, *, partition: int | None = None) -> None:
        self._session, self._partition = session, partition
        self._every = EveryEngine(session, lambda engine: Account(session, partition=engine), only=partition)
        self.instruments = self._every.instruments

    def _parts(self) -> list[Live]:
        return [self._every]

    def __iter__(self) -> Iterator[Account]:
        return iter(self._every.parts.values())

    @property
    def by_engine(self) -> dict[int | None, Account]:
        """The accounts by their engine's number. None is the default engine, if its number is not known."""
        with self._session.lock:
            listed = self._every.listed or ()
            default = min(listed) if len(listed) == 1 else None
            return {default if key is None else key: account for key, account in self._every.parts.items()}

    @property
    def left_out(self) -> list[int] | None:
        """The engines that have no account here. None while the engines are not known."""
        with self._session.lock:
            listed = self._every.listed
            return None if listed is None else sorted(listed - self.by_engine.keys())

    def _is_ready(self) -> bool:
        raise_if_hopeless(self)
        return self.valid


def raise_if_hopeless(accounts: EngineAccounts) -> None:
    """Raise the reason why the accounts will never be valid, if there is one."""
    partition, listed = accounts._partition, accounts._every.listed
    if partition is not None and listed and partition not in listed and accounts.instruments.valid:
        engines = ", ".join(map(str, sorted(listed)))
        raise InputError(f"There is no matching engine {partition}, only {engines}.")
    if accounts.failure is not None:
        raise accounts.failure


def cancelled_on_disconnect(accounts: EngineAccounts) -> dict[int, str]:
    """By number, the client of each order that the service ended between the clean-up and their joining."""
    found = (account._earlier.cancelled_on_disconnect() for account in accounts)
    return {number: client for part in found for number, client in part.items()}


def recover(session: Session, partition: int | None, timeout: float) -> EngineAccounts:
    """Accounts that are each valid. Orders are wanted even if the engines and instruments cannot be had."""
    session.wait(lambda: session.connected, timeout, "the connection")
    accounts = EngineAccounts(session, partition=partition)
    listing = accounts.instruments
    with suppress(WaitTimeout):
        session.wait(lambda: listing.valid or listing.loading, min(timeout, CATCH_UP_SECONDS))
        session.wait(lambda: not listing.loading, timeout)
    with suppress(WaitTimeout):
        session.wait(lambda: accounts.left_out is not None, min(timeout, REFERENCE_SECONDS))

    def each_is_valid() -> bool:
        raise_if_hopeless(accounts)
        return bool(accounts.by_engine) and all(account.valid for account in accounts)

    session.wait(each_is_valid, timeout, "Account to catch up")
    with suppress(WaitTimeout):
        session.wait(lambda: not any(item.positions.differences() for item in accounts), CATCH_UP_SECONDS)
    session.wait(each_is_valid, timeout, "Account to catch up")
    return accounts
