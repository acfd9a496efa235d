"""What reconciling finds."""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True, slots=True)
class Discrepancy:
    """One difference for `client_code` in the instrument `isin_id`, whose long code is `symbol`.

    `what` is `position`, `fee`, `opening`, `vm`, `money` or `deal`. `ours` is the figure that our books make,
    and `clearing` is the exchange's, or None if it has no such row. `detail` explains the figures. `isin_id`
    is 0 where there is no instrument, or it is not known. `id_deal` names the deal of a `deal`, and `reason`
    says why a person has accepted the difference.
    """

    client_code: str
    isin_id: int
    symbol: str | None
    what: str
    ours: int | Decimal
    clearing: int | Decimal | None
    detail: str
    id_deal: int | None = None
    reason: str | None = None


@dataclass(frozen=True, slots=True)
class Reconciliation:
    """What `reconcile` found in the session `sess_id`. It is true only if its verdict is `agrees`.

    `checked` counts the pairs of client and instrument, and `differences` lists what disagrees, but for those
    that a person has `accepted`. `doubts` has a sentence for each proof that is missing. `witnesses` names
    what the trades were checked against: `positions`, `opening`, `vm`, `money`, `fees` and `files`.
    """

    sess_id: int
    checked: int
    differences: tuple[Discrepancy, ...]
    doubts: tuple[str, ...]
    witnesses: tuple[str, ...] = ()
    accepted: tuple[Discrepancy, ...] = ()

    @property
    def verdict(self) -> str:
        """`agrees`, `differs`, or `unknown` if nothing differs but a proof is missing."""
        return "differs" if self.differences else "unknown" if self.doubts else "agrees"

    def __bool__(self) -> bool:
        return self.verdict == "agrees"
