"""The flags and coded values of SPECTRA."""

from enum import KEEP, IntEnum, IntFlag
from typing import Any


class Status(IntFlag, boundary=KEEP):
    """The `xstatus` of an order or a deal. Bits without a name are kept.

    In the exchange's words, AUCTION marks a day order and OPPOSITE an immediate-or-cancel one.
    """

    AUCTION = 1 << 0
    OPPOSITE = 1 << 1
    NON_QUOTE = 1 << 2
    TRANSFER_CLIENT_POSITION = 1 << 3
    DONT_CHECK_MONEY = 1 << 4
    EXEC = 1 << 5
    EXPIRATION = 1 << 7
    EXTERNAL_USE_EVENING_EXECUTION = 1 << 8
    DONT_CHECK_LIMITS = 1 << 9
    CHARGE = 1 << 10
    DU_FLOW = 1 << 11
    LAST_REC = 1 << 12
    DUE_TO_CROSS_CANCEL = 1 << 13
    REPO_BACK = 1 << 14
    TAS_SETTLEMENT = 1 << 16
    FOK = 1 << 19
    MOVE_OPERATION = 1 << 20
    DELETE_OPERATION = 1 << 21
    BULK_DELETE_OPERATION = 1 << 22
    OPTION_LAPSE = 1 << 23
    CLEARING_TRADE = 1 << 25
    ADDRESS = 1 << 26
    STRATEGY = 1 << 27
    OPPOSITE_ORDER_TAIL_DELETE_DUE_TO_CROSS_TRADE = 1 << 29
    FUTURES_EXECUTION = 1 << 30
    NEGOTIATED_MATCH_BY_REF = 1 << 31
    COD_BULK_DELETE_OPERATION = 1 << 32
    TRANSFER_SOURCE = 1 << 33
    COLLATERAL_INSTRUMENT = 1 << 34
    FINE_OPERATION = 1 << 36
    UKS_BULK_DELETE_OPERATION = 1 << 37
    NCC_REQUEST = 1 << 38
    NCC_BULK_DELETE_OPERATION = 1 << 39
    LIQ_NETTING_RF = 1 << 40
    ACTIVE_SIDE = 1 << 41
    PASSIVE_SIDE = 1 << 42
    SYNTHETIC = 1 << 45
    RFS_ORDER = 1 << 46
    ICEBERG = 1 << 47
    OPERATOR_INPUT_SA = 1 << 48
    PERPETUAL_FUTURES_EXECUTION_VOLUNTARY = 1 << 52
    DONT_FINE_RF = 1 << 55
    MORNING_SESSION = 1 << 56
    SYNTHETIC_PASSIVE = 1 << 57
    PERPETUAL_FUTURES_EXECUTION_FORCED = 1 << 58
    PERPETUAL_FUTURES_EXECUTION = 1 << 59
    BOC = 1 << 60
    PERPETUAL_FUTURES_EXECUTION_PARTIAL_VOLUNTARY = 1 << 61
    DURING_DISCRETE_AUCTION = 1 << 62

    @classmethod
    def _missing_(cls, value: object) -> Any:
        # The field is signed, so bit 63 makes it negative, and IntFlag would then drop that bit.
        return super()._missing_(value % (1 << 64) if isinstance(value, int) else value)


class Side(IntEnum):
    """The `dir` of an order."""

    BUY = 1
    SELL = 2


class OrderType(IntEnum):
    """The `type` of an order: day, immediate-or-cancel, fill-or-kill or book-or-cancel."""

    DAY = 1
    IOC = 2
    FOK = 3
    BOC = 4


class PublicAction(IntEnum):
    """What a row of an order log did to the order that the market sees."""

    DELETE = 0
    ADD = 1
    TRADE = 2


class PrivateAction(IntEnum):
    """What a row of an order log did to the whole order, with the hidden part of an iceberg."""

    DELETE = 0
    ADD = 1
    TRADE = 2
    ICEBERG_SLICE = 3


class SysEvent(IntEnum):
    """The `event_type` of a `sys_events` row. The exchange may send numbers that have no name here."""

    SESSION_DATA_READY = 1
    INTRADAY_CLEARING_FINISHED = 2
    CLEARING_DATA_READY = 3
    INTRADAY_CLEARING_STARTED = 4
    CLEARING_STARTED = 5
    EXTENSION_OF_LIMITS_FINISHED = 6
    CANCEL_OUT_OF_LIMIT_ORDERS = 7
    BROKER_RECALC_FINISHED = 8
    BROKER_RECALC_STARTED = 13
    EXTENSION_OF_LIMITS_STARTED_FOR_CORE = 18
    DISCRETE_AUCTION_ADD_ORDER_STARTED = 23
    DISCRETE_AUCTION_ADD_ORDER_FINISHED = 24
    CLIENT_REBALANCE_FINISHED = 25
    FEERATE_UPDATED = 26
    SESSION_STARTED = 34
    SESSION_TRANSFER_ORDERS_READY = 35
    START_OF_CALENDAR_DATE = 36
    SETTLEMENT_SESSION_STARTED = 37
    SETTLEMENT_SESSION_FINISHED = 38
    SETTLPRICECALC_FINISHED = 47
    SESSION_ARCHIVING_FINISHED = 49
    # The name is ours. The exchange sends a sentence about the state of its request-for-stream service.
    RFS_STATE_CHANGED = 10001


class SessionState(IntEnum):
    """The state of a trading session. SCHEDULED and HALTED allow only cancelling."""

    SCHEDULED = 0
    RUNNING = 1
    HALTED = 2
    ENDED = 4


class IntradayClearingState(IntEnum):
    """The state of the intraday clearing. RUNNING allows nothing, and FINISHING only cancelling."""

    UNDEFINED = 0
    SCHEDULED = 1
    CANCELLED = 2
    RUNNING = 4
    FINISHING = 8
    COMPLETED = 16


class InstrumentState(IntEnum):
    """The state of one instrument. SCHEDULED, ALL_HALTED and HALTED allow only cancelling."""

    SCHEDULED = 0
    TRADING = 1
    ALL_HALTED = 2
    ENDED_BY_FORCE = 3
    ENDED = 4
    HALTED = 5
    OPENING_AUCTION = 6
    OPENING_AUCTION_FINISHED = 7
    CLOSE_ONLY = 8
    OPENING_AUCTION_CLOSE_ONLY = 9


class GroupState(IntEnum):
    """What a group of instruments allows, from the strictest state down."""

    FORBIDDEN = 4
    CANCEL_ONLY = 2
    CLOSE_ONLY = 16
    OPENING_AUCTION = 8
    ALLOWED = 0

    @property
    def strictness(self) -> int:
        """0 for ALLOWED to 4 for FORBIDDEN. An instrument takes the strictest state among its groups."""
        return list(reversed(GroupState)).index(self)


class GroupType(IntEnum):
    """What the instruments of a group have in common."""

    SESSION = 1
    SECTION = 2
    SECTION_AND_TRADE_MODE = 3
    BASE_CONTRACT = 4
    TRADE_MODE = 5
    TRADE_MODE_AND_BASE_CONTRACT = 6
    INSTRUMENT_GROUP = 7
    INSTRUMENT_GROUP_AND_BASE_CONTRACT = 8
