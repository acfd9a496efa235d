"""The query of plaza2_instruments, and the symbol of an instrument for the other views."""

from plaza2.storage.views.columns import INSTRUMENTS, VIEW_COLUMNS
from plaza2.storage.views.sources import DECIMAL, INTEGER, TEXT, TIME, Source, Sources, first_of

_COLUMNS = VIEW_COLUMNS[INSTRUMENTS]
_CANDIDATE = {**_COLUMNS, "series_id": _COLUMNS["isin_id"], "preference": _COLUMNS["isin_id"]}
_CONTENTS = "refdata_(fut|opt)_sess_contents"
# Where an instrument is described, the best first.
_DESCRIPTIONS = (_CONTENTS, "refdata_fut_instruments", "clr_(fut|opt)_pos")


def symbol_of(sources: Sources, alias: str) -> str:
    """SQL for the long code of a row's instrument: as it was in the row's session, or else in any."""
    same = f"x.isin_id = {alias}.isin_id"
    tries = [(one, f"{same} AND x.sess_id = {alias}.sess_id") for one in sources.find(_CONTENTS, "sess_id")]
    tries += [(source, same) for pattern in _DESCRIPTIONS for source in sources.find(pattern)]
    return first_of(
        sources.look_up(source, "nullif(x.isin, '')", "isin_id", condition)
        for source, condition in tries
        if source.has("isin", TEXT) and source.has("isin_id", INTEGER)
    )


def instruments_query(sources: Sources) -> str:
    candidates = [
        sources.select(_CANDIDATE, _terms(source) | {"preference": str(place)}, f"FROM {source.sql} t")
        for place, pattern in enumerate(_DESCRIPTIONS)
        for source in sources.find(pattern, "isin_id")
    ]
    if not candidates:
        return sources.union(_COLUMNS, [])
    values = {name: f"i.{name}" for name in _COLUMNS}
    for series in sources.find("refdata_sess_option_series", "series_id", "sess_id"):
        same = "x.series_id = i.series_id"
        for name, value in _series_terms(series).items():
            conditions = (f"{same} AND x.sess_id = i.last_sess_id", same)
            found = first_of(sources.look_up(series, value, "series_id", where) for where in conditions)
            values[name] = f"CASE WHEN i.kind = 'option' THEN coalesce({found}, i.{name}) ELSE i.{name} END"
    ranked = (
        "SELECT c.*, row_number() OVER (PARTITION BY c.isin_id ORDER BY c.preference, c.last_sess_id DESC) "
        f"AS place FROM ({sources.union(_CANDIDATE, candidates)}) c"
    )
    return sources.select(_COLUMNS, values, f"FROM ({ranked}) i WHERE i.place = 1")


def _terms(source: Source) -> dict[str, str]:
    def number(name: str) -> str:
        return source.get("t", name, INTEGER)

    last_trade = source.get("t", "last_trade_date", TIME)
    future_or_spread = f"CASE WHEN {number('multileg_type')} <> 0 THEN 'spread' ELSE 'future' END"
    return {
        "isin_id": number("isin_id"),
        "symbol": source.get("t", "isin", TEXT),
        "short_symbol": source.get("t", "short_isin", TEXT),
        "name": source.get("t", "name", TEXT),
        "kind": "'option'" if "_opt_" in source.name else future_or_spread,
        "base_contract": source.get("t", "base_contract_code", TEXT),
        "expiry": first_of([source.get("t", "d_exp_start", TIME), last_trade]),
        "last_trade_date": last_trade,
        "price_step": source.get("t", "min_step", DECIMAL),
        "step_value": source.get("t", "step_price", DECIMAL),
        "lot_volume": number("lot_volume"),
        "option_kind": f"CASE {number('put')} WHEN 0 THEN 'call' WHEN 1 THEN 'put' END",
        "strike": source.get("t", "strike", DECIMAL),
        "underlying_isin_id": f"nullif({number('fut_isin_id')}, 0)",
        "last_sess_id": number("sess_id"),
        "series_id": number("option_series_id"),
    }


def _series_terms(series: Source) -> dict[str, str]:
    exercise, margin = (series.get("x", name, INTEGER) for name in ("exercise_style", "margin_style"))
    return {
        "expiry": series.get("x", "expiration_date", TIME),
        "price_step": series.get("x", "min_step", DECIMAL),
        "step_value": series.get("x", "step_price", DECIMAL),
        "lot_volume": series.get("x", "lot_volume", INTEGER),
        "underlying_isin_id": f"nullif({series.get('x', 'underlying_id', INTEGER)}, 0)",
        "exercise_style": f"CASE {exercise} WHEN 0 THEN 'american' WHEN 1 THEN 'european' END",
        "margin_style": f"CASE {margin} WHEN 0 THEN 'margined' WHEN 1 THEN 'premium' END",
    }


def step_of(sources: Sources, alias: str) -> tuple[str, str]:
    """SQL for the price step of a row's instrument in its session, and for what a step is worth in roubles.

    The clearing's worth is the final one.
    """
    same = f"x.isin_id = {alias}.isin_id AND x.sess_id = {alias}.sess_id"
    steps, worths = list[str](), []
    for prices in sources.find("clr_(fut|opt)_sess_settl", "sess_id", "isin_id"):
        worths.append(sources.look_up(prices, sources.non_zero(prices, "step_price"), "sess_id", same))
    for terms in sources.find(_CONTENTS, "sess_id", "isin_id"):
        own_series = sources.look_up(terms, terms.get("x", "option_series_id", INTEGER), "isin_id", same)
        for found, column in ((steps, "min_step"), (worths, "step_price")):
            if terms.has(column, DECIMAL):
                found.append(sources.look_up(terms, sources.non_zero(terms, column), "isin_id", same))
            for series in sources.find("refdata_sess_option_series", "series_id", "sess_id"):
                if "_opt_" in terms.name:
                    where = f"x.sess_id = {alias}.sess_id AND x.series_id = {own_series}"
                    found.append(
                        sources.look_up(series, sources.non_zero(series, column), "series_id", where)
                    )
    unknown = sources.null(DECIMAL)
    return first_of([*steps, unknown]), first_of([*worths, unknown])
