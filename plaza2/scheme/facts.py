"""What each stream, table and command of SPECTRA is, as plain data. Other code asks `catalogue` about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from plaza2.scheme.enums import SysEvent

HEARTBEAT = "heartbeat"
EVENTS = "sys_events"
MESSAGES_STREAM, MESSAGES = "FORTS_REFDATA_REPL", "sys_messages"

_AUCTION = frozenset(
    {SysEvent.DISCRETE_AUCTION_ADD_ORDER_STARTED, SysEvent.DISCRETE_AUCTION_ADD_ORDER_FINISHED}
)
_CLEARING = frozenset({SysEvent.CLEARING_DATA_READY})
_ORDINARY = frozenset(SysEvent) - _AUCTION - _CLEARING


@dataclass(frozen=True)
class Filing:
    """How the history keeps a table whose rows the exchange overwrites: the last row under each key."""

    key: tuple[str, ...]
    # More fields of the key, which a version may lack.
    also: tuple[str, ...] = ()
    # It is filed with the other tables of a clearing, once they are whole. If it has no sess_id, it gets one.
    of_clearing: bool = False
    # Its sess_id is sure to be the clearing's.
    dates: bool = False
    # Every clearing has rows in it.
    never_empty: bool = False
    # The field that holds what the day began with, which tells another day from a correction.
    opening: str = ""


_POSITIONS = Filing(("sess_id", "client_code", "isin_id"), ("account_type",), of_clearing=True, dates=True)
_ACCOUNT_POSITIONS = Filing(("sess_id", "settlement_account", "isin_id"), of_clearing=True, dates=True)
_CLEARING_TABLES = {
    "money_clearing": Filing(
        ("sess_id", "client_code"), ("asset_type",), of_clearing=True, never_empty=True, opening="amount_beg"
    ),
    "money_clearing_sa": Filing(
        ("sess_id", "settlement_account"), ("asset_type",), of_clearing=True, opening="amount_beg"
    ),
    "pledge_details": Filing(
        ("sess_id", "client_code", "pledge_name"), of_clearing=True, opening="xamount_beg"
    ),
    "clr_rate": Filing(("sess_id", "rate_id"), ("moment", "signs"), of_clearing=True),
    "fut_pos": _POSITIONS,
    "opt_pos": _POSITIONS,
    "fut_pos_sa": _ACCOUNT_POSITIONS,
    "opt_pos_sa": _ACCOUNT_POSITIONS,
    "fut_sess_settl": Filing(("sess_id", "isin_id"), of_clearing=True, dates=True, never_empty=True),
    "opt_sess_settl": Filing(("sess_id", "isin_id"), of_clearing=True, dates=True),
    "option_series_settl": Filing(("sess_id", "isin_id"), ("isin",), of_clearing=True, dates=True),
}
_FEE_TABLES = {"adjusted_fee": Filing(("id_deal",)), "penalty": Filing(("id_deal",), ("id_deal_multileg",))}
_REFERENCE_TABLES = {
    "fut_sess_contents": Filing(("sess_id", "isin_id")),
    "opt_sess_contents": Filing(("sess_id", "isin_id")),
    "fut_instruments": Filing(("isin_id",)),
    "sess_option_series": Filing(("sess_id", "series_id")),
    "session": Filing(("sess_id",)),
    "fut_vcb": Filing(("base_contract_code",), ("base_contract_id",)),
    "opt_vcb": Filing(("base_contract_code",), ("base_contract_id",)),
    "multileg_dict": Filing(("sess_id", "isin_id", "isin_id_leg")),
    # A msg_id may come again in another language, or for another message under a new life number.
    MESSAGES: Filing(("msg_id",), ("lang_code", "moment", "text")),
}


@dataclass(frozen=True)
class StreamFacts:
    """What is known of one stream. The defaults hold for a stream that is not listed."""

    # A log of orders and deals. The logs share one life number and one count of revisions.
    log: bool = False
    # It holds the login's own orders and deals, which should not wait behind other streams.
    own_trades: bool = False
    # Each matching engine serves its own `_MATCH<n>` part.
    partitioned: bool = False
    # The exchange says to reopen it from nothing, rather than resume it.
    from_zero: bool = False
    # Its server closes it for a while when the trading day changes.
    closes_daily: bool = False
    # The tables that have an archive unless the user says otherwise.
    archived: tuple[str, ...] = ()
    # These have one too, but it is filled while their rows are still in the mirror.
    filed: Mapping[str, Filing] = field(default_factory=dict)
    # The sync events that it carries, if its scheme has the table for them and the version sends them.
    # For an event that no manual describes this says nothing.
    events: frozenset[SysEvent] = _ORDINARY


@dataclass(frozen=True)
class RowKey:
    """How a row of a log is known when it is sent again, perhaps under another replID."""

    # These must be equal. A table that lacks the first has no key but its replID.
    fields: tuple[str, ...]
    # These must not differ. None stands for all the other fields.
    confirmed_by: tuple[str, ...] | None = None


DEAL_KEY = RowKey(("id_deal",), confirmed_by=("sess_id", "isin_id"))
# An order event has no number of its own, so every field counts.
ORDER_EVENT_KEY = RowKey(("public_order_id", "moment_ns"))


@dataclass(frozen=True)
class TableFacts:
    """What is known of one table. The defaults hold for a table that is not listed."""

    # It tells of the stream itself, so rows that are missed are no loss.
    service: bool = False
    # Its rows have revisions of their own, and may be older than the rest of the log.
    outside_log: bool = False
    # The field that dates a row of a log.
    time_field: str = "moment"
    # The field in which a live row says up to when its stream has been sent. In a log, only that of a
    # service table counts.
    clock_field: str | None = None
    price_field: str = "price"
    key: RowKey | None = None


STREAMS: Mapping[str, StreamFacts] = {
    "FORTS_TRADE_REPL": StreamFacts(
        log=True,
        own_trades=True,
        partitioned=True,
        archived=("orders_log", "multileg_orders_log", "user_deal", "user_multileg_deal"),
        events=_ORDINARY | _AUCTION,
    ),
    "FORTS_ORDLOG_REPL": StreamFacts(log=True, partitioned=True, events=_ORDINARY | _AUCTION),
    "FORTS_DEALS_REPL": StreamFacts(log=True, partitioned=True, events=_ORDINARY | _AUCTION),
    "FORTS_FEE_REPL": StreamFacts(partitioned=True, filed=_FEE_TABLES),
    "FORTS_FEERATE_REPL": StreamFacts(),
    "FORTS_BROKER_FEE_REPL": StreamFacts(filed={"broker_fee": Filing(("id_deal",), ("id_deal_multileg",))}),
    "FORTS_BROKER_FEE_PARAMS_REPL": StreamFacts(),
    "FORTS_USERORDERBOOK_REPL": StreamFacts(partitioned=True),
    "FORTS_ORDBOOK_REPL": StreamFacts(partitioned=True),
    "FORTS_COMMON_REPL": StreamFacts(closes_daily=True, partitioned=True, from_zero=True),
    "FORTS_AGGR5_REPL": StreamFacts(partitioned=True, from_zero=True),
    "FORTS_AGGR20_REPL": StreamFacts(partitioned=True, from_zero=True),
    "FORTS_AGGR50_REPL": StreamFacts(partitioned=True, from_zero=True),
    "FORTS_POS_REPL": StreamFacts(partitioned=True, from_zero=True),
    "FORTS_PART_REPL": StreamFacts(from_zero=True),
    "FORTS_PROHIBITION_REPL": StreamFacts(),
    "FORTS_REFDATA_REPL": StreamFacts(filed=_REFERENCE_TABLES, events=_ORDINARY | _AUCTION),
    "FORTS_MM_REPL": StreamFacts(),
    "FORTS_CLR_REPL": StreamFacts(filed=_CLEARING_TABLES, events=_CLEARING),
    "RTS_INDEX_REPL": StreamFacts(from_zero=True),
    "FORTS_VM_REPL": StreamFacts(closes_daily=True, partitioned=True, from_zero=True),
    "FORTS_VOLAT_REPL": StreamFacts(closes_daily=True, partitioned=True, from_zero=True),
    "FORTS_RISKINFOBLACK_REPL": StreamFacts(),
    "FORTS_RISKINFOBACH_REPL": StreamFacts(),
    "FORTS_INFO_REPL": StreamFacts(),
    "FORTS_TNPENALTY_REPL": StreamFacts(),
    "MOEX_RATES_REPL": StreamFacts(),
    "FORTS_FORECASTIM_REPL": StreamFacts(partitioned=True),
    "FORTS_USER_REPL": StreamFacts(),
    "FORTS_REJECTEDORDERS_REPL": StreamFacts(),
    "FORTS_RMT_REPL": StreamFacts(),
    "FORTS_SESSIONSTATE_REPL": StreamFacts(),
    "FORTS_INSTRUMENTSTATE_REPL": StreamFacts(),
    "FORTS_SECURITYGROUPSTATE_REPL": StreamFacts(),
}

# The streams in which a sync event is awaited when none is named.
USUAL_STREAMS = (
    "FORTS_TRADE_REPL",
    "FORTS_REFDATA_REPL",
    "FORTS_POS_REPL",
    "FORTS_PART_REPL",
    "FORTS_CLR_REPL",
)
# The stream and the table that say at which revision of the logs the day begins.
DAY_START = ("FORTS_POS_REPL", "info")
# The stream and the table that say on which matching engine each base contract trades.
ENGINE_MAP = ("FORTS_REFDATA_REPL", "instr2matching_map")

# By a pattern of the name in lower case, in whichever stream. The first that fits holds.
TABLES: Mapping[str, TableFacts] = {
    HEARTBEAT: TableFacts(service=True, time_field="server_time", clock_field="server_time"),
    EVENTS: TableFacts(service=True, outside_log=True),
    "orders_aggr": TableFacts(clock_field="moment"),
    "common": TableFacts(clock_field="mod_time"),
    "*multileg*deal": TableFacts(price_field="swap_price", key=DEAL_KEY),
    "*multileg*orders_log": TableFacts(price_field="swap_price", key=ORDER_EVENT_KEY),
    "*multileg*": TableFacts(price_field="swap_price"),
    "*deal": TableFacts(key=DEAL_KEY),
    "*orders_log": TableFacts(key=ORDER_EVENT_KEY),
}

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
