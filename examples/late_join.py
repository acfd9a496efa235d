"""Joins in the middle of the day and prints where we stand. It runs against the simulator."""

import plaza2
from plaza2.sim import Simulator

with Simulator() as sim, plaza2.Session(sim.gateway) as session:
    account, books = plaza2.Account(session), plaza2.OrderLogBooks(session)
    session.wait(lambda: account.valid and books.valid, timeout=180)
    for order in account.active_orders:
        print(f"{order.client_code} {order.side.name} {order.rest} of {order.isin_id} at {order.price}")
    for position in account.positions:
        print(f"{position.client_code} holds {position.qty} of {position.isin_id}")
    print("Best bid of 4242:", books[4242].bids(1))
