"""Places an order whose reply gets lost, and finds out what became of it. It runs against the simulator."""

from decimal import Decimal

import plaza2
from plaza2.sim import Simulator

with Simulator() as sim, plaza2.Session(sim.gateway) as session:
    sim.spoil_commands(["error_after"])
    with plaza2.Trader(session) as trader:
        pending = trader.add_order(
            isin_id=4242, client="A01", side=plaza2.Side.BUY, qty=3, price=Decimal(100000)
        )
        try:
            order_ids = [pending.result().order_id]
        except plaza2.Rejected as refusal:
            raise SystemExit(refusal.meaning) from None
        except plaza2.OutcomeUnknown as doubt:
            found = plaza2.check_order(session, doubt.ext_id, doubt=doubt)
            order_ids = [order.order_id for order in found]
        for order_id in order_ids:
            reply = trader.cancel_order(order_id, isin_id=4242, client="A01").result()
            print(f"Order {order_id} was placed; cancelled {reply.amount}")
