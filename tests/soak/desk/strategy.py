"""A strategy's process. It does what the world asks through plaza2, and repeats all that it is told."""

import gc
import logging
import threading
from collections import Counter
from dataclasses import replace
from functools import partial

from plaza2 import Account, Funds, InputError, Limits, OrderType, Session, Side, Trader
from plaza2.sim.gateway import simulated_gateway
from tests.soak.desk import terms


class _Warnings(logging.Handler):
    def __init__(self, voice):
        super().__init__(logging.WARNING)
        self._voice = voice

    def emit(self, record):
        self._voice.say("warning", text=self.format(record))


class Strategy:
    """An order's comment is its tag, by which the judge knows it."""

    def __init__(self, voice, urls, post, is_limited, timing):
        self._voice, self._post, self._orders = voice, post, {}
        gateway = replace(
            simulated_gateway(urls), retry_delay=timing.retry_delay, longest_delay=terms.LONGEST_DELAY
        )
        limits = Limits(
            max_position=terms.MAX_POSITION,
            max_open_orders=post.max_open_orders,
            max_order_value=post.max_order_value,
            max_distance=terms.MAX_DISTANCE,
            check_price_step=True,
        )
        self._session = Session(gateway)
        self._account = Account(self._session, partition=post.engine)
        self._account.on_fill(lambda fill: fill.is_spread or voice.say("fill", deal=_deal(fill)))
        self._funds = None if is_limited else Funds(self._session)
        self._account.wait_valid()
        self._trader = Trader(
            self._session,
            account=self._account,
            limits=limits if is_limited else None,
            rate=1000,
            reply_timeout=timing.reply_timeout,
            max_wait=timing.max_wait,
            connect_timeout=None,
            cancel_on_close=True,
        )

    def place(self, call, tag, patience, side, kind, **order):
        order |= {"side": Side(side), "type": OrderType[kind], "comment": tag}
        if placing := self._call(call, partial(self._trader.place, **order), patience):
            self._follow(tag, placing.order)

    def move(self, call, tag, patience, price, qty):
        self._on_order(call, tag, lambda order: order.move(price, qty=qty), patience)

    def cancel(self, call, tag):
        self._on_order(call, tag, lambda order: order.cancel())

    def cancel_all(self, call, client):
        self._call(call, partial(self._trader.cancel_all, client=client, isin_id=self._post.isin_id))

    def halt(self, call, everything):
        self._call(call, partial(self._trader.halt, everything=everything))

    def close(self, call):
        self._trader.close()
        self._say_outcome(call, None)

    def resume(self):
        self._trader.resume()

    def adopt(self):
        for order in self._account.active_orders:
            if order.comment.startswith(self._post.name) and order.comment not in self._orders:
                self._voice.say("adopted", tag=order.comment)
                self._follow(order.comment, self._trader.adopt(order))

    def glance(self):
        self._voice.say("answer", is_valid=self._account.valid, can_send=self._trader.ready)

    def look(self, ext_ids=None):
        """With `ext_ids`, at everything."""
        account, funds = self._account, self._funds
        with self._session.lock:
            view = {
                "is_valid": account.valid,
                "complete_to": account.log_complete_to,
                "orders": {
                    (one.order_id, one.client_code, one.isin_id, int(one.side), one.price, one.rest)
                    for one in account.active_orders
                },
                "positions": {
                    (one.client_code, one.isin_id): one.qty for one in account.positions if one.qty
                },
            }
            if ext_ids is not None:
                view["is_ready"] = self._trader.ready and (funds is None or funds.valid)
                view["fills"] = [_deal(fill) for fill in account.fills if not fill.is_spread]
                view["found"] = {n: [one.order_id for one in account.with_ext_id(n)] for n in ext_ids}
                view["funds"] = funds and {
                    one.client_code: (one.money, one.free, one.margin, one.variation_margin) for one in funds
                }
        self._voice.say("answer", **view)

    def weigh(self):
        # The list holds even a tuple that another thread is still building, which Python does not allow.
        with self._session.lock:
            gc.collect()
            kinds = Counter(map(type, gc.get_objects()))
        ours = {kind.__name__: n for kind, n in kinds.items() if str(kind.__module__).startswith("plaza2.")}
        self._voice.say("answer", objects=Counter(ours))

    def _on_order(self, call, tag, action, patience=None):
        if order := self._orders.get(tag):
            self._call(call, partial(action, order), patience)
        else:
            self._voice.say("outcome", call=call, outcome="not made", text="")

    def _call(self, call, action, patience=None):
        """After `patience` seconds it gives up, as `asyncio.wait_for` does."""
        try:
            future = action()
        except InputError as error:
            self._say_outcome(call, error)
            return None
        future.add_done_callback(partial(self._hear_outcome, call))
        if patience is not None:
            threading.Timer(patience, future.cancel).start()
        return future

    def _hear_outcome(self, call, future):
        if future.cancelled():
            self._voice.say("outcome", call=call, outcome="withdrawn", text="")
        else:
            self._say_outcome(call, future.exception())

    def _say_outcome(self, call, error):
        outcome = "done" if error is None else type(error).__name__
        self._voice.say("outcome", call=call, outcome=outcome, text=str(error or ""))

    def _follow(self, tag, order):
        self._orders[tag] = order
        order.ended.add_done_callback(partial(self._hear_end, tag, order))

    def _hear_end(self, tag, order, ended):
        positions = self._account.positions
        self._voice.say(
            "ended",
            tag=tag,
            error=ended.exception() and str(ended.exception()),
            state=order.state.value,
            filled=order.filled,
            positions={(one.client_code, one.isin_id): one.qty for one in positions},
        )
        del self._orders[tag]


def _deal(fill):
    return fill.deal_id, fill.client_code, fill.isin_id, int(fill.side), fill.price, fill.qty


def main(voice, clock, *arguments):
    clock.install()
    logging.getLogger("plaza2").addHandler(_Warnings(voice))
    threading.excepthook = lambda crash: voice.say("crash", text=repr(crash.exc_value))
    strategy = Strategy(voice, *arguments)
    strategy.adopt()
    voice.say("ready")
    voice.serve(strategy)
