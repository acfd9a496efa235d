"""What each consumer needs of a scheme, and the price band."""

from decimal import Decimal

import pytest

import plaza2
from plaza2.scheme import catalogue
from plaza2.scheme.ini import read_schemes
from tests.mirror import PATIENCE, POS, TRADE, gateway, plaza2_in_process

REFDATA = "FORTS_REFDATA_REPL"


def layout(scheme):
    return {table.name: [(field.name, field.type.name) for field in table.fields] for table in scheme}


def without(stream, table, field=None):
    tables = layout(catalogue.stream_scheme(stream))
    tables[table] = [pair for pair in tables[table] if field and pair[0] != field]
    return {name: fields for name, fields in tables.items() if fields}


def run(sim, line):
    return plaza2_in_process(*line.split(), "--lib", "sim", "--connect", sim.url)


@pytest.mark.parametrize(
    ("line", "stream", "table", "field"),
    [
        ("recover", TRADE, "orders_log", "private_order_id"),
        ("recover", TRADE, "user_deal", "xamount"),
        ("recover", POS, "info", None),
        ("recover", "FORTS_USERORDERBOOK_REPL", "info", "trades_rev"),
        ("book --isin-id 4242 --source ordlog --once", "FORTS_ORDLOG_REPL", "orders_log", "public_order_id"),
        ("instruments", REFDATA, "fut_sess_contents", "isin"),
        ("order check --ext-id 5", TRADE, "orders_log", "ext_id"),
        ("sync --stream trade --today --until-online", POS, "info", "trades_rev"),
        ("wait session_data_ready --stream trade", TRADE, "sys_events", "event_id"),
    ],
)
def test_a_missing_field_or_table_is_named(market, line, stream, table, field):
    market.set_scheme(stream, without(stream, table, field))
    done = run(market, line)
    assert done.returncode == 1
    assert all(word in done.stderr for word in (stream, f"table {table}", field or "no table")), done.stderr


def test_a_real_scheme_of_2019_is_refused_by_name_and_the_session_goes_on(market, shared):
    (scheme,) = read_schemes(shared / "data/cgate/schemes/2019-spectra6.2/fut_trades.ini").values()
    market.set_scheme(TRADE, layout(scheme))
    with plaza2.Session(gateway(market.library, market)).start() as session:
        with pytest.raises(plaza2.SchemeMismatch, match=r"FORTS_TRADE_REPL.*has no field.*private_order_id"):
            plaza2.Account(session).wait_valid(PATIENCE)
        assert plaza2.Instruments(session).wait_valid(PATIENCE)["VGH5"]


def test_an_absent_optional_field_is_none_and_an_absent_optional_table_is_no_error(market):
    tables = without(REFDATA, "fut_sess_contents", "last_trade_date")
    del tables["instr2matching_map"]
    market.set_scheme(REFDATA, tables)
    with plaza2.Session(gateway(market.library, market)) as session:
        future = plaza2.Instruments(session).wait_valid(PATIENCE)["VGH5"]
    assert (future.last_trade, future.partition, future.price_step) == (None, None, 10)


def test_the_band_lies_around_the_present_settlement_price(sim):
    terms = {"sess_id": 1, "isin_id": 7, "isin": "F", "min_step": 1, "limit_up": 184, "limit_down": 184}
    sim.commit(
        REFDATA, [("fut_sess_contents", terms | {"settlement_price": 2177, "settlement_price_open": 2077})]
    )
    order = "order add --symbol F --client A01 --side buy --qty 1 --dry-run --price"
    assert [run(sim, f"{order} {price}").returncode for price in (1993, 2300, 2361, 2362)] == [0, 0, 0, 2]
    refused = run(sim, f"{order} 1900")
    assert (refused.returncode, "1993 to 2361. Add --outside-band" in refused.stderr) == (2, True)
    assert run(sim, f"{order} 1900 --outside-band").returncode == 0
    assert run(sim, f"{order} {Decimal('1900.5')} --outside-band").returncode == 2
