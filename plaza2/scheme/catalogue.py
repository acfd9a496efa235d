"""The streams and commands of SPECTRA 9.0. A scheme's file is read when it is first asked for."""

import re
from difflib import get_close_matches
from enum import Flag
from functools import cache
from pathlib import Path

from plaza2.errors import InputError
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.model import Scheme


class _Trait(Flag):
    PLAIN = 0
    PARTITIONED = 1
    FROM_ZERO = 2


_TRAITS = {
    "FORTS_TRADE_REPL": _Trait.PARTITIONED,
    "FORTS_ORDLOG_REPL": _Trait.PARTITIONED,
    "FORTS_DEALS_REPL": _Trait.PARTITIONED,
    "FORTS_FEE_REPL": _Trait.PARTITIONED,
    "FORTS_FEERATE_REPL": _Trait.PLAIN,
    "FORTS_BROKER_FEE_REPL": _Trait.PLAIN,
    "FORTS_BROKER_FEE_PARAMS_REPL": _Trait.PLAIN,
    "FORTS_USERORDERBOOK_REPL": _Trait.PARTITIONED,
    "FORTS_ORDBOOK_REPL": _Trait.PARTITIONED,
    "FORTS_COMMON_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_AGGR5_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_AGGR20_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_AGGR50_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_POS_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_PART_REPL": _Trait.FROM_ZERO,
    "FORTS_PROHIBITION_REPL": _Trait.PLAIN,
    "FORTS_REFDATA_REPL": _Trait.PLAIN,
    "FORTS_MM_REPL": _Trait.PLAIN,
    "FORTS_CLR_REPL": _Trait.PLAIN,
    "RTS_INDEX_REPL": _Trait.FROM_ZERO,
    "FORTS_VM_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_VOLAT_REPL": _Trait.PARTITIONED | _Trait.FROM_ZERO,
    "FORTS_RISKINFOBLACK_REPL": _Trait.PLAIN,
    "FORTS_RISKINFOBACH_REPL": _Trait.PLAIN,
    "FORTS_INFO_REPL": _Trait.PLAIN,
    "FORTS_TNPENALTY_REPL": _Trait.PLAIN,
    "MOEX_RATES_REPL": _Trait.PLAIN,
    "FORTS_FORECASTIM_REPL": _Trait.PARTITIONED,
    "FORTS_USER_REPL": _Trait.PLAIN,
    "FORTS_REJECTEDORDERS_REPL": _Trait.PLAIN,
    "FORTS_RMT_REPL": _Trait.PLAIN,
    "FORTS_SESSIONSTATE_REPL": _Trait.PLAIN,
    "FORTS_INSTRUMENTSTATE_REPL": _Trait.PLAIN,
    "FORTS_SECURITYGROUPSTATE_REPL": _Trait.PLAIN,
}

STREAMS: tuple[str, ...] = tuple(_TRAITS)
# The logs of orders and deals. They share one life number and one count of revisions.
LOG_STREAMS = ("FORTS_TRADE_REPL", "FORTS_ORDLOG_REPL", "FORTS_DEALS_REPL")
HEARTBEAT = "heartbeat"
_QUOTE_TIMES = {"orders_aggr": "moment", "common": "mod_time"}
TRADING_COMMANDS = (
    "AddOrder",
    "DelOrder",
    "DelUserOrders",
    "MoveOrder",
    "IcebergAddOrder",
    "IcebergDelOrder",
    "IcebergMoveOrder",
)
COMMANDS = (
    *TRADING_COMMANDS,
    "ChangeClientMoney",
    "ChangeBFMoney",
    "OptChangeExpiration",
    "FuturesExecutionRequest",
    "FutChangeClientProhibit",
    "OptChangeClientProhibit",
    "ExchangeBFMoney",
    "OptRecalcCS",
    "TransferClientPosition",
    "OptChangeRiskParametersNextSession",
    "ChangeBFParametersNextSession",
    "ChangeClientParameters",
    "ChangeClientParametersNextSession",
    "ChangeBFClientDefaultParametersNextSession",
    "ChangeBFClientBaseContractParametersNextSession",
    "ChangeBFLimit",
    "CODHeartbeat",
    "SetSmaPreTradeCheck",
    "DelSmaPreTradeCheck",
    "UserKillSwitch",
    "SetBrokerFeeParamNextSession",
    "DelOrdersByBFLimit",
    "ChangePassword",
)

_PARTITION = re.compile(r"_MATCH[0-9]+\Z", re.IGNORECASE)
_FULL_NAME = re.compile("[A-Z0-9_]+_REPL")


def base_name(name: str) -> str:
    """A stream's name without its `_MATCH<n>` partition."""
    return _PARTITION.sub("", name)


def reloads_from_zero(name: str) -> bool:
    """Whether the exchange says to reopen the stream from nothing, rather than resume it."""
    return _Trait.FROM_ZERO in _TRAITS.get(base_name(name).upper(), _Trait.PLAIN)


def is_partitioned(name: str) -> bool:
    """Whether each matching engine serves its own `_MATCH<n>` part of the stream."""
    return _Trait.PARTITIONED in _TRAITS.get(base_name(name).upper(), _Trait.PLAIN)


def clock_field(stream: str, table: str) -> str | None:
    """The field, if the table has one, in which a live row says up to when its stream has been sent."""
    if table.lower() == HEARTBEAT:
        return "server_time"
    return None if base_name(stream) in LOG_STREAMS else _QUOTE_TIMES.get(table.lower())


def has_heartbeat(name: str) -> bool:
    return base_name(name) in STREAMS and HEARTBEAT in stream_scheme(name).by_name


def price_field(table: str) -> str:
    """Where a table of orders or deals keeps the price. For calendar spreads it is not in `price`."""
    return "swap_price" if "multileg" in table.lower() else "price"


def stream_scheme(name: str) -> Scheme:
    """The scheme of a stream in the catalogue, given by its full name."""
    base = base_name(name).upper()
    if base not in _TRAITS:
        raise _unknown(name)
    return _load(base)


def command_scheme() -> Scheme:
    """Every command but ChangePassword, their replies, and the system replies 99 and 100."""
    return _load("forts_messages")


def password_scheme() -> Scheme:
    """ChangePassword, which travels over a protocol of its own, and its replies."""
    return _load("change_password_messages")


def resolve_stream(typed: str) -> str:
    """The full name for what a person typed, such as `trade` or `forts_trade_repl_match1`.

    A full name that the catalogue lacks is accepted, since the exchange adds streams.
    """
    base, partition = _split(typed)
    # Some letters outside ASCII turn into Latin ones in upper case.
    if typed.strip().isascii():
        if known := _spellings().get(base):
            return known + partition
        if _FULL_NAME.fullmatch(base):
            return base + partition
    raise _unknown(typed)


def nearest_stream(name: str) -> str | None:
    """The stream of the catalogue that `name` most resembles, with the same partition."""
    base, partition = _split(name)
    # The shared prefix and suffix would make every name resemble every other.
    core = base.removeprefix("FORTS_").removesuffix("_REPL")
    matches = get_close_matches(core[:100], _spellings(), n=1, cutoff=0.7)
    return _spellings()[matches[0]] + partition if matches else None


def _split(typed: str) -> tuple[str, str]:
    name = typed.strip().upper()
    base = base_name(name)
    return base, name[len(base) :]


@cache
def _spellings() -> dict[str, str]:
    return {
        spelling: name
        for name in STREAMS
        for start in (name, name.partition("_")[2])
        for spelling in (start, start.removesuffix("_REPL"))
    }


def _unknown(name: str) -> InputError:
    nearest = nearest_stream(name)
    advice = f"Did you mean {nearest}? " if nearest else ""
    return InputError(f"{name[:100]!r} is not a known stream. {advice}`plaza2 scheme list` names them all.")


def folder() -> Path:
    """Where the scheme files are: inside the package in a wheel, and beside it in a source tree."""
    package = Path(__file__).parents[1]
    return package / "schemes" if (package / "schemes").is_dir() else package.parent / "schemes"


@cache
def _load(stem: str) -> Scheme:
    (scheme,) = read_schemes(folder() / f"{stem}.ini").values()
    return scheme
