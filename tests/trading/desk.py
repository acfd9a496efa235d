"""A trader with an account on the simulator, and what the exchange has of it."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

from plaza2 import Account, Session, Side, Trader
from tests.mirror import PATIENCE, gateway

# The seeded book of 4242 has bids at 101240 and below, and asks at 101280 and above.
BID = {"isin_id": 4242, "client": "A01", "side": Side.BUY, "qty": 5, "price": 101250}
LOW = BID | {"price": 99000}


@contextmanager
def trading(sim, longest_delay=0.01, **options):
    with Session(replace(gateway(sim.library, sim), longest_delay=longest_delay)) as session:
        account = Account(session).wait_valid(PATIENCE)
        with Trader(session, account=account, **options) as trader:

            def sell(qty, price=101250):
                return trader.add_order(
                    **BID | {"client": "A02", "side": Side.SELL, "qty": qty, "price": price}
                )

            def place(*symbol, **terms):
                return trader.place(*symbol, **terms).result(PATIENCE)

            yield SimpleNamespace(session=session, account=account, trader=trader, sell=sell, place=place)


def story(order):
    return [event.what for event in order.events(PATIENCE)]


def posted(sim, name):
    return [command for command in sim.commands() if command["name"] == name]


def standing(sim, client="PZ01A01"):
    return [order for order in sim.standing()["orders"] if order["client_code"] == client]


def position(account, client="PZ01A01", isin_id=4242):
    return sum(one.qty for one in account.positions if (one.client_code, one.isin_id) == (client, isin_id))


@contextmanager
def other_trader(sim):
    with Session(gateway(sim.library, sim)) as session, Trader(session, rate=1000) as trader:
        yield trader
