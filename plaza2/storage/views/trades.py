"""The query of plaza2_trades. It has no aggregate and no window, so a condition on it reaches the indexes."""

from plaza2.scheme.enums import Status
from plaza2.storage import loaded_trades
from plaza2.storage.views.clearing import clearing_date
from plaza2.storage.views.columns import TRADES, VIEW_COLUMNS
from plaza2.storage.views.instruments import step_of, symbol_of
from plaza2.storage.views.sources import DECIMAL, INTEGER, TEXT, TIME, Source, Sources, first_of

DEALS, FEES = r"trade(_match\d+)?_user_deal", r"fee(_match\d+)?_adjusted_fee"
PENALTIES, BROKER_FEES = r"fee(_match\d+)?_penalty", "broker_fee_broker_fee"
STREAM, FILE = "stream", "file"
EXERCISE, EXPIRY, PERPETUAL_EXIT = "exercise", "expiry", "perpetual_exit"

_COLUMNS = VIEW_COLUMNS[TRADES]
_LOOKED_UP = ("fee", "fee_is_final", "value_rub", "penalty", "broker_fee")
_OF_THE_DEAL = {name: kind for name, kind in _COLUMNS.items() if name not in _LOOKED_UP}
_OF_THE_DEAL |= {"price_rub": _COLUMNS["price"]}
# A deal has several of these flags, and the first that fits names it.
_KINDS = {
    EXERCISE: Status.EXEC,
    EXPIRY: Status.EXPIRATION | Status.FUTURES_EXECUTION | Status.OPTION_LAPSE,
    PERPETUAL_EXIT: Status.PERPETUAL_FUTURES_EXECUTION_VOLUNTARY
    | Status.PERPETUAL_FUTURES_EXECUTION_FORCED
    | Status.PERPETUAL_FUTURES_EXECUTION_PARTIAL_VOLUNTARY,
    "transfer": Status.TRANSFER_CLIENT_POSITION | Status.TRANSFER_SOURCE | Status.DU_FLOW,
    "clearing": Status.CLEARING_TRADE | Status.PERPETUAL_FUTURES_EXECUTION,
    "spread_leg": Status.STRATEGY,
}


def trades_query(sources: Sources) -> str:
    """A spread's own deal is in user_multileg_deal, which is left out: its legs are in user_deal."""
    engines = sources.find(DEALS, "id_deal", "sess_id", "isin_id")
    sides = [
        _own_side(sources, deals, side, engines[:place])
        for place, deals in enumerate(engines)
        for side in ("buy", "sell")
        if deals.has(f"code_{side}", TEXT)
    ]
    if (loaded := sources.own(loaded_trades.NAME, loaded_trades.COLUMNS)) is not None:
        sides.append(_only_in_files(sources, loaded, engines))
    if not sides:
        return sources.union(_COLUMNS, [])
    adjusted, penalty = _of_side(sources, FEES, "adjusted_fee"), _of_side(sources, PENALTIES, "penalty")
    # A file's fee is final, and so is that of a forced deal, which bears a penalty instead.
    filed = f"CASE d.source WHEN '{FILE}' THEN d.initial_fee END"
    unadjusted = f"CASE WHEN {penalty} IS NULL THEN d.initial_fee ELSE {sources.amount('0')} END"
    is_final = f"coalesce({adjusted}, {penalty}, {filed}) IS NOT NULL"
    worth = f"coalesce({sources.roubles('d.price', *step_of(sources, 'd'))}, {sources.exact('d.price_rub')})"
    values = {name: f"d.{name}" for name in _OF_THE_DEAL} | {
        "symbol": first_of(["d.symbol", symbol_of(sources, "d")]),
        "fee": f"coalesce({adjusted}, {unadjusted})",
        "fee_is_final": f"CASE WHEN {is_final} THEN 1 ELSE 0 END",
        "exchange_fee": first_of([_of_side(sources, FEES, "adjusted_fee_trade"), "d.exchange_fee"]),
        "clearing_fee": first_of([_of_side(sources, FEES, "adjusted_fee_clearing"), "d.clearing_fee"]),
        "date_clr": first_of([clearing_date(sources, "d.sess_id"), "d.date_clr"]),
        "value_rub": sources.amount(f"({worth} * d.qty)"),
        "penalty": penalty,
        "broker_fee": _of_side(sources, BROKER_FEES, "broker_fee"),
    }
    return sources.select(_COLUMNS, values, f"FROM ({sources.union(_OF_THE_DEAL, sides)}) d")


def _kind(status: str, multileg: str, reason: str = "0", nosystem: str = "0") -> str:
    flagged = " ".join(f"WHEN ({status} & {int(mask)}) <> 0 THEN '{kind}'" for kind, mask in _KINDS.items())
    return (
        f"CASE {flagged} WHEN {multileg} <> 0 THEN 'spread_leg' WHEN {reason} <> 0 THEN 'forced' "
        f"WHEN ({status} & {int(Status.ADDRESS)}) <> 0 OR {nosystem} <> 0 THEN 'negotiated' "
        "ELSE 'regular' END"
    )


def _only_in_files(sources: Sources, loaded: Source, engines: list[Source]) -> str:
    """A trimmed session has lost its deals, and its export has the files' trades too."""
    values = {name: f"t.{name}" for name in _OF_THE_DEAL if name in loaded.columns}
    values |= {
        "initial_fee": "t.fee",
        "kind": _kind("t.xstatus", "t.id_deal_multileg"),
        "source": f"'{FILE}'",
    }
    meta = sources.sql_name("plaza2_meta")
    conditions = [f"NOT EXISTS (SELECT 1 FROM {meta} x WHERE x.name = 'trimmed' || ':' || t.sess_id)"]
    conditions.append("t.removed_at IS NULL")
    for deals in engines:
        buyer, seller = (deals.get("x", f"code_{side}", TEXT) for side in ("buy", "sell"))
        code = f"CASE t.side WHEN 'buy' THEN {buyer} ELSE {seller} END"
        same = f"x.id_deal = t.id_deal AND ({code} = t.client_code OR {code} <> '' AND x.sess_id = t.sess_id)"
        conditions.append(f"{sources.look_up(deals, '1', 'id_deal', same)} IS NULL")
    return sources.select(_OF_THE_DEAL, values, f"FROM {loaded.sql} t WHERE {' AND '.join(conditions)}")


def _own_side(sources: Sources, deals: Source, side: str, earlier: list[Source]) -> str:
    """The other firm's side has an empty code. A deal that an `earlier` stream has is left to that one."""

    def number(name: str) -> str:
        return deals.get("t", name, INTEGER)

    status = number(f"xstatus_{side}")
    values = {name: number(name) for name in ("sess_id", "id_deal", "isin_id")} | {
        "moment": deals.get("t", "moment", TIME),
        "client_code": f"t.code_{side}",
        "side": f"'{side}'",
        "qty": number("xamount"),
        "price": deals.get("t", "price", DECIMAL),
        "initial_fee": deals.get("t", f"fee_{side}", DECIMAL),
        "order_id": first_of(
            f"nullif({number(f'{which}_order_id_{side}')}, 0)" for which in ("private", "public")
        ),
        "ext_id": number(f"ext_id_{side}"),
        "comment": deals.get("t", f"comment_{side}", TEXT),
        "kind": _kind(status, number("id_deal_multileg"), number(f"reason_{side}"), number("nosystem")),
        "source": f"'{STREAM}'",
        "id_deal_multileg": f"nullif({number('id_deal_multileg')}, 0)",
        "login": deals.get("t", f"login_{side}", TEXT),
        "xstatus": status,
    }
    if deals.has_history:
        # For a choice by dates. The mirror holds one day, and an index there would slow the sync.
        sources.lookups.add((deals.searched, "moment"))
    conditions = [f"t.code_{side} <> ''"]
    for other in earlier:
        sources.lookups.add((other.searched, "id_deal"))
        same = " AND ".join(f"x.{name} = t.{name}" for name in ("id_deal", "sess_id", "isin_id"))
        conditions.append(f"NOT EXISTS (SELECT 1 FROM {other.sql} x WHERE {same})")
    return sources.select(_OF_THE_DEAL, values, f"FROM {deals.sql} t WHERE {' AND '.join(conditions)}")


def _of_side(sources: Sources, tables: str, prefix: str) -> str:
    """SQL for an amount that another stream gives for the trade's side of its deal."""
    found = []
    for fees in sources.find(tables, "id_deal"):
        buy, sell = (fees.get("x", f"{prefix}_{side}", DECIMAL) for side in ("buy", "sell"))
        value = f"CASE d.side WHEN 'buy' THEN {buy} ELSE {sell} END"
        found.append(sources.look_up(fees, value, "id_deal", "x.id_deal = d.id_deal"))
    return first_of(found or [sources.null(DECIMAL)])
