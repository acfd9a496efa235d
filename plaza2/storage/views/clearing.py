"""The queries of plaza2_positions, plaza2_money and plaza2_settlements."""

from dataclasses import replace

from plaza2.storage.history.archive import SETTLEMENT
from plaza2.storage.views.columns import MONEY, POSITIONS, SETTLEMENTS, VIEW_COLUMNS
from plaza2.storage.views.instruments import symbol_of
from plaza2.storage.views.sources import DECIMAL, INTEGER, TEXT, TIME, Source, Sources, first_of

POSITION_TABLES, MONEY_TABLE = "clr_(fut|opt)_pos", "clr_money_clearing"
_FEES = {
    "fee": "fee",
    "exchange_fee": "fee_ex",
    "clearing_fee": "fee_cc",
    "negotiated_fee": "sbor_nosys",
    "execution_fee": "charge_exec",
}
_ACCRUED = ("vm", "premium", "premium_in_settl_currency", "pay_enforcement_exec")
_AS_SENT = (
    *("amount_beg", "vm", "premium", "amount_end", "fee_fut", "fee_opt", "charges", "go", "free"),
    *("vm_mtm", "premium_mtm", "fee_fut_mtm", "fee_opt_mtm", "charges_mtm"),
)


def clearing_date(sources: Sources, sess_id: str, *, as_sent: bool = False) -> str:
    """SQL for the date of a session's clearing, or else for the end of the session.

    A clearing that ends after midnight belongs to the day before, unless it is wanted `as_sent`.
    """
    same = f"x.sess_id = {sess_id}"
    ends = [
        sources.look_up(source, source.get("x", "end", TIME), "sess_id", same)
        for source in sources.find("refdata_session", "sess_id")
    ]
    found = []
    for source in sources.find("clr_(fut|opt)_sess_settl", "sess_id"):
        sent = source.get("x", "date_clr", TIME)
        earlier = first_of([*ends, sources.day_before(sent)])
        dated = f"CASE WHEN {sources.is_night(sent)} THEN {earlier} ELSE {sent} END"
        found.append(sources.look_up(source, sent if as_sent else dated, "sess_id", same))
    return first_of([*found, *ends])


def positions_query(sources: Sources) -> str:
    tables = [
        one for one in sources.find(POSITION_TABLES, "sess_id", "isin_id") if one.has("client_code", TEXT)
    ]
    return sources.union(VIEW_COLUMNS[POSITIONS], [_positions(sources, table) for table in tables])


def _positions(sources: Sources, table: Source) -> str:
    def number(name: str) -> str:
        return table.get("t", name, INTEGER)

    is_option = "_opt_" in table.name
    prices, price = (
        ("clr_opt_sess_settl", "theor_price") if is_option else ("clr_fut_sess_settl", "settl_price")
    )
    same = "x.isin_id = t.isin_id AND x.sess_id = t.sess_id"
    values = {
        "sess_id": "t.sess_id",
        "date_clr": clearing_date(sources, "t.sess_id"),
        "client_code": "t.client_code",
        "isin_id": "t.isin_id",
        "symbol": first_of([f"nullif({table.get('t', 'isin', TEXT)}, '')", symbol_of(sources, "t")]),
        "kind": "'option'" if is_option else "'future'",
        "qty_beg": number("xpos_beg"),
        "qty": number("xpos_end"),
        "qty_executed": f"coalesce(nullif({number('xpos_exec')}, 0), {number('pos_exec')}, 0)",
        **{name: table.get("t", name, DECIMAL) for name in _ACCRUED},
        "settlement_price": first_of(
            sources.look_up(source, source.get("x", price, DECIMAL), "sess_id", same)
            for source in sources.find(prices, "sess_id", "isin_id")
        ),
    } | {name: sources.cost(table.get("t", field, DECIMAL)) for name, field in _FEES.items()}
    # A firm's row repeats the sum of its clients' rows.
    is_firm = (
        f"coalesce({number('account_type')}, 0) <> 2 "
        "AND (length(t.client_code) < 7 OR substr(t.client_code, 5) = '000')"
    )
    return sources.select(VIEW_COLUMNS[POSITIONS], values, f"FROM {table.sql} t WHERE NOT ({is_firm})")


def money_query(sources: Sources) -> str:
    table = next((one for one in sources.find(MONEY_TABLE) if one.has("client_code", TEXT)), None)
    return sources.union(VIEW_COLUMNS[MONEY], [] if table is None else [_balances(sources, table, MONEY)])


def settlements_query(sources: Sources) -> str:
    selects = []
    for table in sources.find(MONEY_TABLE):
        if table.has_history and table.has("client_code", TEXT):
            rows = f"(SELECT * FROM {sources.sql_name(table.searched)} WHERE archive_reason = '{SETTLEMENT}')"
            selects.append(_balances(sources, replace(table, sql=rows), SETTLEMENTS))
    return sources.union(VIEW_COLUMNS[SETTLEMENTS], selects)


def _balances(sources: Sources, table: Source, view: str) -> str:
    def exact(name: str) -> str:
        return f"coalesce({sources.exact(f'a.{name}')}, 0)"

    def fees(suffix: str, each: str) -> str:
        """`charges` includes the other two. SPECTRA 9.0 does not have it."""
        charges, *parts = (exact(name + suffix) for name in ("charges", "fee_fut", "fee_opt"))
        return f"coalesce(nullif({each}({charges}), 0), {' + '.join(f'{each}({part})' for part in parts)})"

    before_fees = " + ".join(exact(name) for name in ("amount_beg", "pay", "vm", "premium"))
    planned = " + ".join([sources.exact("a.vm_mtm"), exact("amount_end"), exact("premium_mtm")])
    workings = (
        f"SELECT a.*, {before_fees} - {sources.exact('a.amount_end')} AS taken, {fees('', '')} AS stated, "
        f"{fees('', 'abs')} AS unsigned, {fees('_mtm', 'abs')} AS due, {planned} AS planned "
        f"FROM ({_accounts(sources, table)}) a"
    )
    # Where the fees explain the balance, it shows their sign, and so tells a refund from a cost.
    fee = "(CASE WHEN abs(m.taken) = abs(m.stated) THEN m.taken ELSE m.unsigned END)"
    values = {
        name: f"m.{name}"
        for name in ("sess_id", "client_code", "pay", "collateral_beg", "collateral_end", *_AS_SENT)
    } | {
        "date_clr": first_of([clearing_date(sources, "m.sess_id"), "m.date_clr"]),
        "moment": "m.date_clr",
        "level": (
            "CASE WHEN substr(m.client_code, 3) IN ('', '00000') THEN 'member' "
            "WHEN substr(m.client_code, 5) IN ('', '000') THEN 'firm' ELSE 'client' END"
        ),
        "fee": sources.amount(fee),
        "other": sources.amount(f"({fee} - m.taken)"),
        "fee_mtm": sources.amount("(CASE WHEN m.planned IS NOT NULL THEN m.due END)"),
        "amount_end_mtm": sources.amount("(m.planned - m.due)"),
    }
    return sources.select(VIEW_COLUMNS[view], values, f"FROM ({workings}) m")


def _accounts(sources: Sources, table: Source) -> str:
    """A row for each session and account. Under 9.0 the exchange sends two: roubles and collateral."""

    def of_asset(asset_type: int, sql: str) -> str:
        found = table.get("t", "asset_type", INTEGER)
        return f"max(CASE WHEN coalesce({found}, 0) = {asset_type} THEN {sql} END)"

    def amount(name: str) -> str:
        return table.get("t", name, DECIMAL)

    values = {name: of_asset(0, amount(name)) for name in _AS_SENT} | {
        "pay": of_asset(0, first_of([amount("pay"), amount("in_out_netto")])),
        "collateral_beg": of_asset(1, amount("amount_beg")),
        "collateral_end": of_asset(1, amount("amount_end")),
        "date_clr": f"max({table.get('t', 'date_money_clearing', TIME)})",
    }
    if table.has("sess_id", INTEGER):
        sess_id, groups = "t.sess_id", "t.sess_id, t.client_code"
    else:
        # A mirror holds one clearing, and the other tables say whose it is.
        siblings = sources.find("clr_(fut|opt)_(pos|sess_settl)", "sess_id")
        latest = [f"(SELECT max(x.sess_id) FROM {source.sql} x)" for source in siblings]
        sess_id, groups = first_of([*latest, table.get("t", "sess_id", INTEGER)]), "t.client_code"
    listed = ", ".join(f"{sql} AS {name}" for name, sql in values.items())
    return f"SELECT {sess_id} AS sess_id, t.client_code, {listed} FROM {table.sql} t GROUP BY {groups}"
