from datetime import date

import pytest

from plaza2 import InputError
from plaza2.sim import Simulator
from plaza2.sim.market.relisting import STREAM, TABLE
from tests.mirror import PATIENCE
from tests.trading.desk import LOW, other_trader, standing

LASTING = LOW | {"expires": date(2035, 1, 1)}


def test_the_register_has_the_last_clearings_orders_that_the_money_did_not_cover():
    with Simulator() as sim, other_trader(sim) as trader:
        trader.add_order(**LASTING, ext_id=1).result(PATIENCE)
        large = trader.add_order(**LASTING | {"qty": 100_000}, ext_id=2).result(PATIENCE).order_id
        sim.clearing()
        assert sim.rows(STREAM, TABLE) == []
        number = standing(sim)[1]["order_id"]
        sim.set_money("A01", 25_000_000)
        sim.clearing()
        (row,) = sim.rows(STREAM, TABLE)
        names = "order_id", "id_ord1", "ext_id", "xamount", "ret_code"
        assert [row[name] for name in names] == [number, large, 2, 100_000, 332]
        assert [order["ext_id"] for order in standing(sim)] == [1]
        sim.clearing()
        assert sim.rows(STREAM, TABLE) == []


def test_only_a_standing_multi_day_order_can_be_rejected_and_only_in_words_that_fit():
    with Simulator() as sim, other_trader(sim) as trader:
        day, lasting = (trader.add_order(**terms).result(PATIENCE).order_id for terms in (LOW, LASTING))
        for arguments in ((day,), (1,), (lasting, 0), (lasting, 332, "x" * 256), (lasting, 332, "钱")):
            with pytest.raises(InputError):
                sim.reject_at_clearing(*arguments)
