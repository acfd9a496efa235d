"""The query of plaza2_trades. It has no aggregate and no window, so a condition on it reaches the indexes."""

from plaza2.scheme.enums import Status
from plaza2.storage.views.columns import TRADES, VIEW_COLUMNS
from plaza2.storage.views.instruments import symbol_of
from plaza2.storage.views.sources import DECIMAL, INTEGER, TEXT, TIME, Source, Sources, first_of

DEALS, FEES = r"trade(_match\d+)?_user_deal", r"fee(_match\d+)?_adjusted_fee"
EXERCISE, EXPIRY, PERPETUAL_EXIT = "exercise", "expiry", "perpetual_exit"

_COLUMNS = VIEW_COLUMNS[TRADES]
_LOOKED_UP = ("symbol", "fee", "fee_is_final", "exchange_fee", "clearing_fee")
_OF_THE_DEAL = {name: kind for name, kind in _COLUMNS.items() if name not in _LOOKED_UP}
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
    if not sides:
        return sources.union(_COLUMNS, [])
    adjusted = _adjusted(sources, "adjusted_fee")
    values = {name: f"d.{name}" for name in _OF_THE_DEAL} | {
        "symbol": symbol_of(sources, "d"),
        "fee": f"coalesce({adjusted}, d.initial_fee)",
        "fee_is_final": f"CASE WHEN {adjusted} IS NULL THEN 0 ELSE 1 END",
        "exchange_fee": _adjusted(sources, "adjusted_fee_trade"),
        "clearing_fee": _adjusted(sources, "adjusted_fee_clearing"),
    }
    return sources.select(_COLUMNS, values, f"FROM ({sources.union(_OF_THE_DEAL, sides)}) d")


def _own_side(sources: Sources, deals: Source, side: str, earlier: list[Source]) -> str:
    """The other firm's side has an empty code. A deal that an `earlier` stream has is left to that one."""

    def number(name: str) -> str:
        return deals.get("t", name, INTEGER)

    status = number(f"xstatus_{side}")
    flagged = " ".join(f"WHEN ({status} & {int(mask)}) <> 0 THEN '{kind}'" for kind, mask in _KINDS.items())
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
        "kind": (
            f"CASE {flagged} WHEN {number('id_deal_multileg')} <> 0 THEN 'spread_leg' "
            f"WHEN {number(f'reason_{side}')} <> 0 THEN 'forced' "
            f"WHEN ({status} & {int(Status.ADDRESS)}) <> 0 OR {number('nosystem')} <> 0 THEN 'negotiated' "
            "ELSE 'regular' END"
        ),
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


def _adjusted(sources: Sources, prefix: str) -> str:
    found = []
    for fees in sources.find(FEES, "id_deal"):
        buy, sell = (fees.get("x", f"{prefix}_{side}", DECIMAL) for side in ("buy", "sell"))
        value = f"CASE d.side WHEN 'buy' THEN {buy} ELSE {sell} END"
        found.append(sources.look_up(fees, value, "id_deal", "x.id_deal = d.id_deal"))
    return first_of(found)
