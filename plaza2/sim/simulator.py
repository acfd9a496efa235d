"""The orders that a test or a program can give the simulated exchange."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

from plaza2.sim.process import ExchangeProcess

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway
    from plaza2.cgate.library import Library


class Simulator:
    """A simulated exchange on loopback. It runs until `stop`, the end of a `with` block, or of this process.

    Every method returns once the exchange has done what it says. It raises InputError for an argument that
    the exchange cannot use, and Plaza2Error if the exchange's process has ended.

    Args:
        port: The first router's port; 0 takes any free one. `ports` and `urls` list every router's port and
            connection string, and `port` and `url` are the first of them.
        seed: Fixes the orders and deals.
        rate: Market steps a second. At 0 the market moves only on `step`.
        market: With False, all tables start empty.
        routers: How many ports serve the same exchange.
        backlog: A listener that falls more messages behind than this is failed.
        spectra: The version whose schemes and trading day it plays: "9.0", "9.3" or "9.9".
        start: Where the exchange's clock starts, in place of the real time. A time with no zone is Moscow's.
            With it, two options and a future are listed that expire on the next two weekdays.
        engines: With 2, instrument 4250 trades on matching engine 2, and its rows are in the `_MATCH2`
            streams. The plain names are engine 1's.
    """

    def __init__(
        self,
        *,
        port: int = 0,
        seed: int = 1,
        rate: float = 0.0,
        market: bool = True,
        routers: int = 1,
        backlog: int = 200_000,
        spectra: str = "9.0",
        start: datetime | None = None,
        engines: int = 1,
    ) -> None:
        self._process = ExchangeProcess()
        self._order = self._process.order
        options = {
            "port": port,
            "seed": seed,
            "rate": rate,
            "market": market,
            "routers": routers,
            "backlog": backlog,
            "spectra": spectra,
            "start": start,
            "engines": engines,
            # Tests that were written for 9.0 count on steps alone never bringing a clearing.
            "whole_days": spectra != "9.0",
        }
        self.spectra = spectra
        try:
            self.ports: list[int] = self._order("start", options)
        except BaseException:
            self.stop()
            raise
        self.urls = [f"p2tcp://127.0.0.1:{number};app_name=plaza2" for number in self.ports]
        self.port, self.url = self.ports[0], self.urls[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def stop(self) -> None:
        """End the exchange's process, and kill it if that takes more than 5 s."""
        self._process.stop()

    @cached_property
    def library(self) -> "Library":
        """The stand-in for the CGate library, to give to an Environment."""
        from plaza2.cgate.library import Library
        from plaza2.sim.library.stand_in import StandIn

        return Library(calls=StandIn(), source="simulator")

    @property
    def gateway(self) -> "Gateway":
        """The way to this exchange, to give to a Session or a Sync."""
        from plaza2.cgate.gateway import Gateway

        # The simulator takes any number of connections under one name.
        return Gateway(self.library, self.urls)

    def step(self, n: int = 1) -> None:
        """Move the market by `n` steps. A step is one order placed, moved or cancelled, with what follows."""
        self._order("step", n)

    def now(self) -> datetime:
        """Returns the time on the exchange's clock, in Moscow time."""
        return cast(datetime, self._order("clock.now"))

    def run_until(self, moment: datetime, steps: int = 20) -> None:
        """Put the clock forward to `moment`, through every event of the schedule up to and at it.

        The market makes `steps` steps in each stretch of trading between two events. If `moment` is outside
        trading hours, the market is left halted. Raises InputError for a moment that has been played.
        """
        self._order("run_until", moment, steps)

    def play_days(self, n: int = 1, steps: int = 20) -> None:
        """`run_until` with `steps`, to `n` whole days after the start or the last moment played."""
        self._order("play_days", n, steps)

    def set_rate(self, rate: float) -> None:
        """Make `rate` market steps a second from now on. At 0 the market moves only on `step`."""
        self._order("set_rate", rate)

    def heartbeat(self, moment: datetime | None = None) -> None:
        """Add a `heartbeat` row to each of the three logs. Its time is `moment`, or by default now."""
        self._order("heartbeat", moment)

    def set_heartbeats(self, seconds: float | None) -> None:
        """Send a heartbeat every `seconds` by the real clock. None sends none.

        Until this is called, a simulator with a market sends one each second, from 50 s after its start.
        """
        self._order("set_heartbeats", seconds)

    def share_revisions(self) -> None:
        """Give the three logs one life number and one count of revisions, as they have with a market.

        `sys_events` keeps a count of its own.
        """
        self._order("streams.share_revisions")

    def skip_revisions(self, n: int) -> None:
        """Use up `n` of the logs' shared revisions, as other firms' rows do."""
        self._order("streams.skip_revisions", n)

    def rows(self, stream: str, table: str) -> list[dict[str, Any]]:
        """Returns the live rows of `table` in `stream`, by replid, with lower-case names and no replact."""
        return cast(list[dict[str, Any]], self._order("rows", stream, table))

    def life_number(self, stream: str) -> int:
        """Returns the present life number of `stream`."""
        return cast(int, self._order("life_number", stream))

    def commit(self, stream: str, changes: Iterable[tuple[str, Mapping[str, Any]]]) -> None:
        """Publish `changes`, which are pairs of a table and its values, as one transaction of `stream`.

        Each is a whole row, so a field left out is zero. A row is new unless it gives `replid`, and a
        non-zero `replact` deletes it. None sets a field's nulls byte, except in a time, where it is the zero
        date. The exchange assigns `replrev`.
        """
        self._order("tell_stream", stream, "commit", [(table, dict(values)) for table, values in changes])

    def opens(self, stream: str) -> list[str]:
        """Returns `URL|open settings` of each attempt to open `stream`, among the last 10,000 of all."""
        return cast(list[str], self._order("opens", stream))

    def listeners(self, stream: str) -> int:
        """Returns how many listeners would be sent the next transaction of `stream`."""
        return cast(int, self._order("listeners", stream))

    def drop_link(self) -> None:
        """Close every client's socket."""
        self._order("drop_link")

    def router_down(self, index: int = 0) -> None:
        """Close the sockets of router `index`, and refuse connections to it. The exchange goes on."""
        self._order("router_down", index)

    def router_up(self, index: int = 0) -> None:
        """Accept connections to router `index` again."""
        self._order("router_up", index)

    def lose_link(self, link: str, index: int = 0, lost: bool = True) -> None:
        """Take the `link` for "commands" or for "streams" from router `index`, until `lost` is False.

        What is open over it fails, and so does every later open. Connections stay active.
        """
        self._order("lose_link", link, index, lost)

    def uplink_down(self) -> None:
        """Send every connection to OPENING, where new ones stay too."""
        self._order("set_uplink", False)

    def uplink_up(self) -> None:
        """Let the connections that wait in OPENING become ACTIVE."""
        self._order("set_uplink", True)

    def fail_listeners(self, stream: str, mid_transaction: bool = False) -> None:
        """Send the listeners of `stream` to ERROR: now, or with `mid_transaction` inside the next one."""
        self._order("tell_stream", stream, "fail_listeners", mid_transaction)

    def refuse(self, stream: str, refused: bool = True) -> None:
        """Fail every later open of `stream`, until `refused` is False. Listeners that are open stay so."""
        self._order("refuse", stream, refused)

    def silence(self, stream: str, later_opens: bool = False, fail_after: float | None = 30) -> None:
        """Take away the link of the open listeners of `stream`: they stay ACTIVE, and deliver nothing more.

        They go to ERROR after `fail_after` seconds, as CGate's do after three missed pings. With None they
        never do, as when pings come and the exchange's publisher is stuck. With `later_opens`, new listeners
        wait in OPENING until `unsilence`.
        """
        self._order("silence", stream, later_opens, fail_after)

    def lag(self, stream: str, seconds: float, table: str | None = None) -> None:
        """Deliver the live data of `stream` so many `seconds` late, or with 0 on time again.

        With `table`, only the listeners that take it are late, since CGate promises no order between two.
        """
        self._order("lag", stream, seconds, table)

    def remove_plain_names(self) -> None:
        """From now on, serve a stream that is split by matching engine only under its `_MATCH` names."""
        self._order("streams.remove_plain_names")

    def unsilence(self, stream: str) -> None:
        """Serve the opens of `stream` that wait, and later ones. A silenced listener must be reopened."""
        self._order("tell_stream", stream, "unsilence")

    def new_life(
        self,
        stream: str,
        *,
        keep_rows: bool = False,
        number: int | None = None,
        flags: int = 0,
        online_again: bool = True,
    ) -> None:
        """Give `stream` the life `number`, by default the next. Its rows go, unless `keep_rows`.

        Live listeners get LIFENUM with `flags`, all the data, and ONLINE if `online_again`. Revisions start
        again from 1, unless rows are kept and `flags` has DONT_CLEAR_STORAGE. A log with shared revisions
        joins the count of any other log that has the new number already.
        """
        self._order("new_life", stream, keep_rows, number, flags, online_again)

    def clear_deleted(self, stream: str, table: str, below: int, in_transaction: bool = False) -> None:
        """Drop the rows of `table` in `stream` whose revision is under `below`, and send CLEARDELETED.

        It is sent inside a transaction if `in_transaction`. The maximal revision drops all, and restarts from
        1.
        """
        self._order("tell_stream", stream, "clear", table, below, in_transaction)

    def clean_up(self) -> None:
        """The night: resting orders expire, and TRADE, ORDLOG, DEALS, FEE and BROKER_FEE are cleared."""
        self._order("clean_up")

    def clearing(self) -> None:
        """Fill FORTS_CLR_REPL, and begin a new trading session.

        Day orders end unannounced, and multi-day ones get new numbers.
        """
        self._order("market.clearing")

    def reject_at_clearing(self, order_id: int, code: int = 332, text: str = "Too little money") -> None:
        """Make the next clearing reject the multi-day order `order_id`, with this `code` and `text`."""
        self._order("market.relisting.doom", order_id, code, text)

    def settlement(self) -> None:
        """Play the settlement session that pays the last clearing, and publish `money_clearing` again.

        The clock is first put forward, if need be, to 20:00 on the first weekday evening after that clearing.
        A clearing is paid only once. Raises InputError under SPECTRA 9.0, or if there has been no clearing.
        """
        self._order("market.settlement")

    def force_close(self, client: str, isin_id: int) -> None:
        """Close the position of `client` in `isin_id` at the last price, as after an unmet margin call.

        The client's code has 3 or 7 characters. The deal has reason 7, and a penalty of five fees in place of
        its fee. Raises InputError if there is no such position.
        """
        self._order("market.force_close", client, isin_id)

    def clearing_style(
        self, *, replace: str = "updates", event_session: str = "ending", negative_fees: bool = False
    ) -> None:
        """Choose among the readings of what is not known about FORTS_CLR_REPL. Each call sets all three.

        `replace` says how a clearing replaces the last: by "updates", a "clean_up" or a "new_life".
        `event_session` gives event 3 the sess_id of the "ending" session or of the "coming" one. Any other
        word raises InputError. With `negative_fees`, fees are negative sums. `charges` always is.
        """
        self._order("clearing_style", replace, event_session, negative_fees)

    def correct_clearing(self, isin_id: int, settlement_price: Decimal | int | str) -> None:
        """Publish the last clearing again, with another `settlement_price` for `isin_id`.

        Margin and money follow. Raises InputError if there has been no clearing, or it has no such
        instrument.
        """
        self._order("correct_clearing", isin_id, settlement_price)

    def trades(self) -> list[dict[str, Any]]:
        """The last 20,000 own sides of deals, as the clearing house has them. A spread is its two legs.

        Each has `sess_id`, `id_deal`, `client_code`, `isin_id`, `symbol`, `side` ("buy" or "sell"), `qty`,
        `price`, and `fee`, which is the adjusted one if there is one. A forced close has a `fee` of 0, and
        also a `penalty`.
        """
        return cast(list[dict[str, Any]], self._order("trades"))

    def start_day(self, halfway: bool = False) -> None:
        """A new calendar day: positions and orders are recorded as they stand. The logs are kept.

        With `halfway`, only the positions turn to the new day, and their `info` still names the old one.
        """
        self._order("market.start_day", halfway)

    def expire(self, isin_id: int, closing_deals: bool = True) -> None:
        """Make the contract `isin_id` expire: its orders are cancelled, and its rows leave FORTS_POS_REPL.

        With `closing_deals`, the clearing house first closes each position. Later sessions do not list it.
        """
        self._order("market.expire", isin_id, closing_deals)

    def split_transactions(self, split: bool = True) -> None:
        """While `split`, commit each row of the order logs without waiting for the one with LastRec."""
        self._order("split_transactions", split)

    def standing(self) -> dict[str, Any]:
        """What the matching engine holds: its resting `orders`, and `positions` by (client_code, isin_id).

        Another firm's order has an empty `client_code`.
        """
        return dict(self._order("market.standing"))

    def chronicle(self) -> list[dict[str, Any]]:
        """What has happened to the login's orders since the last call. The first call starts the record.

        Unlike the logs, it outlives a new life and the night. Each entry has `what`, the monotonic `time` and
        the exchange's `moment`. An order is "added", "traded" or "deleted", with its terms. A "deal" is one
        own side. The others are "session ended", "session began", "orders carried" and "day began".
        """
        return cast(list[dict[str, Any]], self._order("market.chronicle.take"))

    def publish_snapshots(self, halfway: bool = False) -> None:
        """Publish ORDBOOK and USERORDERBOOK now. `halfway` leaves them unfinished until the next time."""
        self._order("market.snapshots.publish", halfway)

    def set_money(self, client: str, amount: Decimal | int | str | None) -> None:
        """Give `client`, by its code of 3 or 7 characters, a trading limit of `amount` roubles.

        From then on, an order or a move that needs more margin than the client has free is rejected with code
        332. With None, as at the start, the client has 25,000,000 roubles and its orders are not checked.
        """
        self._order("set_money", client, amount)

    def set_flood_limit(self, trading: int, other: int = 1000) -> None:
        """Send reply 99 beyond so many `trading` and `other` commands a second (at first 3,000 and 1,000)."""
        self._order("order_desk.set_flood_limit", trading, other)

    def cancel_on_disconnect(self, seconds: float | None) -> None:
        """Cancel the user's orders with no expiry date after `seconds` without a command. None is off."""
        self._order("order_desk.cancel_on_disconnect", seconds)

    def spoil_commands(self, fates: Iterable[str]) -> None:
        """Give `fates`, in turn, to the next commands that ask for a reply.

        A fate is `ok`; `lose_request` or `lose_reply`; `cut_before` or `cut_after`, which drop the link;
        `error_before` or `error_after`, which give reply 100; or `flood`. Before and after refer to its being
        processed. `delay:8` holds the command up for 8 s on its way, while later ones pass it. It is then
        processed even if its sender has gone, and answered unless the reply timeout is over.
        """
        self._order("order_desk.spoil", list(fates))

    def commands(self) -> list[dict[str, Any]]:
        """The last 100,000 posts: `name`, `fields`, `flags`, `user_id`, `fate`, `processed`, `code`, `time`.

        `code` is what processing gave, even if the reply was lost; 99 after flood control; or else None.
        `time` is monotonic, and passwords are hidden.
        """
        return cast(list[dict[str, Any]], self._order("commands"))

    def set_command_scheme(self, messages: Mapping[str, Sequence[tuple[str, str]]]) -> None:
        """Give `messages`, by name, other lists of (field, type), for the publishers that open later."""
        self._order("order_desk.reshape", {name: list(fields) for name, fields in messages.items()})

    def set_scheme(self, stream: str, tables: Mapping[str, Sequence[tuple[str, str]]]) -> None:
        """Give a known or a new `stream` the scheme `tables`: by name, every (field, type) of each.

        That includes the service fields. Stored values carry over by name where they fit. Listeners are
        failed.
        """
        self._order("streams.set_scheme", stream, {table: list(fields) for table, fields in tables.items()})

    def register_names(self, passwords: Mapping[str, str] | None) -> None:
        """Act as a router on another machine, which takes only the application names in `passwords`.

        Each needs its password, and serves one connection at a time. None takes any name again.
        """
        self._order("register_names", None if passwords is None else dict(passwords))

    def issue_one_time_password(self) -> None:
        """Refuse every later stream and channel for commands, until the password has been changed."""
        self._order("issue_one_time_password")

    def break_assumption(self, name: str) -> None:
        """From now on, go against the assumption that `plaza2 doctor --observe` reports under `name`.

        It is `resume_whole`, `snapshot_order`, `transactions`, `blank_deleted`, `nulls`, `clean_text` or
        `plain_name`. The others can be broken with the other methods.
        """
        self._order("break_assumption", name)

    def quirks(
        self,
        resend_last: bool = True,
        clear_in_transaction: bool = False,
        short_payloads: bool = False,
        online_in_transaction: bool = False,
    ) -> None:
        """Choose the other readings of what is not known about CGate. Each call sets all four.

        With `resend_last`, as at the start, a listener resumes at `rev.TABLE`; without it, after that row.
        `clear_in_transaction` and `online_in_transaction` put a snapshot's CLEARDELETED and ONLINE inside a
        transaction. `short_payloads` sends LIFENUM and CLEARDELETED without flags, as old libraries do.
        """
        self._order(
            "quirks",
            {
                "resend_last": resend_last,
                "clear_in_transaction": clear_in_transaction,
                "short_payloads": short_payloads,
                "online_in_transaction": online_in_transaction,
            },
        )
