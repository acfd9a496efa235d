"""FORTS_REFDATA_REPL for the simulated market."""

from collections import Counter
from collections.abc import Container, Mapping
from typing import Any

from plaza2.scheme.enums import InstrumentState
from plaza2.sim.market.listing import (
    BROKER_ACCOUNT,
    BROKER_NAME,
    CLIENTS,
    CONTRACTS,
    ListedInstrument,
)
from plaza2.sim.market.matching import MatchingBook
from plaza2.sim.market.row_writer import REFDATA, RowWriter

_CALENDAR_SPREAD = 3
# A type_id of sys_messages.
_HALTED = 8
_FUTURES_MODE, _OPTIONS_MODE, _SPREADS_MODE = 1, 3, 14
_FUTURES_GROUP, _OPTIONS_GROUP = 0x40000000, 0x80000000


def write_reference(
    writer: RowWriter,
    books: Mapping[ListedInstrument, MatchingBook],
    session: Mapping[str, Any],
    last_sessions: Mapping[ListedInstrument, int],
    only: Container[str] | None = None,
) -> None:
    """For the writer's session, in all tables or `only` some. Those that name no session are rewritten.

    `last_sessions` has the session in which each expired instrument was last listed.
    """
    counts: Counter[str] = Counter()

    def write(table: str, of: ListedInstrument | None = None, /, **values: Any) -> None:
        if only is not None and table not in only:
            return
        counts[table] += 1
        by_session = table.endswith("sess_contents") or "sess_id" in values
        # Sessions take turns at two sets of rows, so the one before is kept and no more.
        key = (counts[table], writer.sess_id % 2 * by_session)
        gone_for = writer.sess_id - last_sessions[of] if of and of in last_sessions else 0
        if not gone_for:
            writer.write(REFDATA, table, {"sess_id": writer.sess_id, **values}, key=key)
        elif only is None and gone_for <= 1 + by_session:
            writer.write(REFDATA, table, {"replact": 1}, key=key)

    for contract in CONTRACTS:
        base = {"base_contract_id": contract.id, "base_contract_code": contract.code, "name": contract.name}
        base["section_id"] = contract.id
        write("fut_vcb", **base, curr="RUB")
        if any(item.future and item.contract is contract for item in books):
            write("opt_vcb", **base, curr="RUB", settlement_currency="RUB")
        write("instr2matching_map", base_contract_id=contract.id, matching_id=writer.engine_of(contract))
    for item in books:
        if item.future:
            write("opt_sess_contents", item, **_terms(item, books[item]), **_option_terms(item, item.future))
        else:
            for table in ("fut_sess_contents", "fut_instruments"):
                write(table, item, **_terms(item, books[item]), **_future_terms(item))
        # To buy a spread is to sell its near leg and buy its far one.
        for order, (leg, ratio) in enumerate(zip(item.legs, (-1, 1), strict=False), 1):
            link = {"isin_id": item.isin_id, "isin_id_leg": leg.isin_id}
            write("multileg_dict", item, **link, sess_id=writer.sess_id, qty_ratio=ratio, leg_order_no=order)
    # The options on one future make one series, which holds their price step.
    options = sorted((item for item in books if item.future), key=lambda item: last_sessions.get(item, 2**31))
    longest_lived = {item.future: item for item in options}
    for future in dict.fromkeys(item.future for item in books if item.future):
        option = longest_lived[future]
        steps = {"min_step": future.contract.step, "step_price": future.contract.step_price}
        series = {"series_id": future.isin_id, "underlying_id": future.isin_id}
        write(
            "sess_option_series",
            option,
            **series,
            **steps,
            sess_id=writer.sess_id,
            expiration_date=option.expiry,
        )
    write("dealer", client_code=BROKER_ACCOUNT, name=BROKER_NAME)
    for code, name in CLIENTS.items():
        write("investor", client_code=code, name=name)
    # As on the exchange, a session's own row comes after all that belongs to it.
    write("session", sess_id=writer.sess_id, **session)


def write_clearing_messages(writer: RowWriter, cleared: int) -> None:
    """An urgent message and an ordinary one. They overwrite those of the day before."""
    halt = f"Trading has been halted for the clearing of session {cleared}."
    messages = (
        (_HALTED, 1, halt, f"{halt}\r\nOrders are taken again in session {cleared + 1}."),
        (0, 0, f"Session {cleared + 1} is open.", ""),
    )
    for place, (type_id, urgency, text, body) in enumerate(messages):
        values = {"msg_id": 2 * cleared + place, "lang_code": "en", "moment": writer.now, "type_id": type_id}
        values |= {"urgency": urgency, "text": text, "message_body": body}
        writer.write(REFDATA, "sys_messages", values, key=place)
    writer.commit()


def _terms(item: ListedInstrument, book: MatchingBook) -> dict[str, Any]:
    return {
        "isin_id": item.isin_id,
        "isin": item.isin,
        "short_isin": item.short_isin,
        "name": item.name,
        "base_contract_code": item.contract.code,
        "settlement_price_open": book.settlement_price_open,
        "settlement_price": book.settlement_price,
        "settlement_price_clr": book.clearing_price,
        "roundto": len(str(item.contract.step).partition(".")[2]),
        "last_trade_date": item.expiry,
        "state": InstrumentState.TRADING,
    }


def _future_terms(item: ListedInstrument) -> dict[str, Any]:
    step_prices = ("step_price", "step_price_clr", "step_price_interclr", "step_price_curr")
    return {
        **dict.fromkeys(step_prices, item.contract.step_price),
        "min_step": item.contract.step,
        "lot_volume": 1,
        "limit_up": item.limit,
        "limit_down": item.limit,
        "buy_deposit": item.margin,
        "sell_deposit": item.margin,
        "d_exp_start": item.expiry,
        "d_exp_end": item.expiry,
        "multileg_type": _CALENDAR_SPREAD if item.legs else 0,
        "legs_qty": len(item.legs) or 1,
        "trade_mode_id": _SPREADS_MODE if item.legs else _FUTURES_MODE,
        "group_mask": _FUTURES_GROUP,
    }


def _option_terms(item: ListedInstrument, future: ListedInstrument) -> dict[str, Any]:
    return {
        **dict.fromkeys(("base_im_buy", "base_im_sell", "base_im_covered_sell"), item.margin),
        "fut_isin_id": future.isin_id,
        "put": item.put,
        "strike": item.strike,
        "option_series_id": future.isin_id,
        "trade_mode_id": _OPTIONS_MODE,
        "group_mask": _OPTIONS_GROUP,
    }
