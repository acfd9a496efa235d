"""Money as a witness: each position's variation margin, and each account's balance."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from itertools import combinations

from plaza2.backoffice.reconciliation.result import Discrepancy
from plaza2.backoffice.session_books import ZERO, Dealt, Row, SessionBooks
from plaza2.storage.views.sources import DECIMAL

_KOPECK = Decimal("0.01")
_AT_THEIR_PRICES = {"regular", "negotiated", "spread_leg", "forced"}


def point_values(books: SessionBooks) -> dict[int, Decimal]:
    """The roubles in a point of each future whose margin follows from prices alone.

    That of a perpetual future or of one priced in a currency does not.
    """
    found, sources = {}, books.sources
    for prices in sources.find("clr_fut_sess_settl", "sess_id", "isin_id"):
        for terms in sources.find("refdata_fut_sess_contents", "sess_id", "isin_id"):
            names = ("step_price", "step_price_curr", "swap_rate", "index_div")
            listed = ", ".join(
                [terms.get("x", "min_step", DECIMAL), *(prices.get("t", n, DECIMAL) for n in names)]
            )
            rows = books.backend.run(
                f"SELECT t.isin_id, {listed} FROM {prices.sql} t JOIN {terms.sql} x ON x.isin_id = t.isin_id "
                f"WHERE t.sess_id = {books.sess_id:d} AND x.sess_id = {books.sess_id:d}"
            )
            for isin_id, *values in map(list, rows):
                step, worth, in_currency, funding, dividend = (Decimal(value or 0) for value in values)
                if step and worth and worth == in_currency and not (funding or dividend):
                    found[isin_id] = round(worth / step, 5)
    return found


def against_margin(
    books: SessionBooks, yesterday: SessionBooks | None, points: dict[int, Decimal]
) -> Iterator[Discrepancy]:
    """A purchase and a sale that are both missing change no position, and may bear no fee. They show here."""
    for key, row in sorted(books.cleared.items()):
        dealt, opening, price = books.dealt.get(key, Dealt()), row["qty_beg"] or 0, row["settlement_price"]
        old_price = (yesterday.cleared.get(key, {}) if yesterday else {}).get("settlement_price")
        is_plain = set(dealt.qty) <= _AT_THEIR_PRICES and not (
            row["qty_executed"] or row["pay_enforcement_exec"]
        )
        is_known = key[1] in points and price is not None and (old_price is not None or not opening)
        if is_plain and is_known and opening + sum(dealt.qty.values()) == row["qty"]:
            gain = row["qty"] * price - opening * (old_price or 0) - dealt.points
            ours = (gain * points[key[1]]).quantize(_KOPECK)
            # The exchange rounds each contract's worth, which matters only where a point has fractions.
            slack = 0 if points[key[1]] % 1 == 0 == price % _KOPECK else abs(opening) + dealt.contracts
            if abs(ours - (row["vm"] or 0)) > slack * _KOPECK:
                detail = "our trades and the settlement prices give another variation margin"
                yield Discrepancy(*key, row["symbol"], "vm", ours, row["vm"], detail)


def against_balances(books: SessionBooks, yesterday: SessionBooks | None) -> Iterator[Discrepancy]:
    sums: defaultdict[str, defaultdict[str, Decimal]] = defaultdict(lambda: defaultdict(lambda: ZERO))
    for (client, _), position in books.cleared.items():
        for name in ("vm", "premium", "pay_enforcement_exec", "fee", "negotiated_fee", "execution_fee"):
            sums[client][name] += position[name] or 0
    for (client, _), dealt in books.dealt.items():
        sums[client]["penalty"] += dealt.penalties
        sums[client]["broker_fee"] += dealt.broker_fees
    for client, old in sorted(yesterday.money.items()) if yesterday else ():
        if client not in books.money and old["amount_end"]:
            detail = f"session {old['sess_id']} closed with a balance, and this one has no row"
            yield Discrepancy(client, 0, None, "money", old["amount_end"], None, detail)
    for client, row in sorted(books.money.items()):
        for found in _of_account(row, yesterday.money.get(client) if yesterday else None, sums[client]):
            yield Discrepancy(client, 0, None, "money", *found)


def _of_account(
    row: Row, old: Row | None, sums: defaultdict[str, Decimal]
) -> Iterator[tuple[Decimal, Decimal, str]]:
    if (
        old is not None
        and None not in (old["amount_end"], row["amount_beg"])
        and old["amount_end"] != row["amount_beg"]
    ):
        yield old["amount_end"], row["amount_beg"], f"it does not open as session {old['sess_id']} closed"
    for name, word in (("vm", "variation margin"), ("premium", "premium")):
        if old is not None and old[f"{name}_mtm"] not in (None, row[name]):
            yield (
                old[f"{name}_mtm"],
                row[name],
                f"the {word} that session {old['sess_id']} planned was not paid",
            )
    planned = abs(row["fee_fut_mtm"] or 0) + abs(row["fee_opt_mtm"] or 0)
    accrued = sums["fee"] + sums["negotiated_fee"] + sums["execution_fee"] + sums["penalty"]
    if row["level"] == "client" and planned > accrued:
        yield accrued, planned, "the planned fees are more than its positions'"
    if row["other"] and not _is_unlisted_cost(row, sums):
        yield (
            row["amount_end"] - row["other"],
            row["amount_end"],
            "the movements do not give the closing balance",
        )
    for name, word in (
        (("vm", "variation margin"), ("premium", "premium")) if row["level"] == "client" else ()
    ):
        accrued = row[name] if row[f"{name}_mtm"] is None else row[f"{name}_mtm"]
        if accrued is not None and accrued not in (sums[name], sums[name] + sums["pay_enforcement_exec"]):
            yield sums[name], accrued, f"the {word} is not the sum of its positions'"


def _is_unlisted_cost(row: Row, sums: defaultdict[str, Decimal]) -> bool:
    """Without `charges`, a balance has no field for some costs. A firm's are not known here."""
    names = ("negotiated_fee", "execution_fee", "penalty", "broker_fee")
    costs = [*(-sums[name] for name in names), sums["pay_enforcement_exec"]]
    totals = {sum(some) for count in range(len(costs)) for some in combinations(costs, count + 1)}
    return row["charges"] is None and (row["level"] != "client" or row["other"] in totals)
