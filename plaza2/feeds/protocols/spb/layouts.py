"""The protocol's messages, as data.

A field is `name:type`, and a bare word is a component whose fields stand in its place. `name:[record]` is a
group: an offset and a count.
"""

import re
import struct
from functools import cache
from typing import NamedTuple

_ASSET = "md_header balance_id:int4 code:char33 desc:char65 desc_ru:char129 section:char9"
_ISSUER = "reg_num:char33 issuer_name:char65 issuer_country:char9 face_value:dec8 face_value_currency:char9"
_LISTING = "security_type:int1 issue_date:time8 quotation_list:char33"
_TOPIC = "gate_header topic:char64 topic_id:int4 status:int2"

RECORDS = {
    "md_header": "system_time:time8 source_id:int2",
    "instrument": "market_id:int2 instrument_id:int4",
    "instrument_status": "trading_status:int1 suspend_status:int1 routing_status:int1 reason:int1",
    "gate_header": "md_header clorder_id:char20 user_id:char16",
    "PriceLevel": "price:dec8 type:int1 flag:int1 amount:int4 time:time8",
    "BestPrice": "price:dec8 type:int1 pad0:int1 amount:int4 time:time8",
    "CommonEntry": "type:int1 pad0:int1 value:statistic",
    "coupon_payment": "date:time8 value:dec8",
    "fee": "value:dec8",
    "Period": "start:time8 finish:time8 mode:int2 currency_id:int4 underlying:[Underlying]",
    "Underlying": "balance_id:int4 qty:int8",
    "ExchangeInstrument": "instrument code_group:char17 code:char17 code_extra:char17 instrument_status",
    "address": "type:int2 ver:int1 pad0:int1 address:char48",
}

BROADCAST = {
    1111: ("OrderBookUpdate", "md_header instrument PriceLevel:[PriceLevel]"),
    1112: ("OrderBookSnapshot", "md_header instrument PriceLevel:[PriceLevel]"),
    15210: (
        "Trade",
        "md_header instrument trade_id:int8 amount:int4 price:dec8 trade_time:time8 trade_type:int1 dir:int1",
    ),
    7651: ("BestPricesUpdate", "md_header instrument BestPrice:[BestPrice]"),
    7653: ("BestPricesSnapshot", "md_header instrument BestPrice:[BestPrice]"),
    15236: ("Heartbeat", "md_header reserved:int4"),
    15300: ("EmptyBook", "md_header instrument"),
    12345: ("SnapshotStarted", "md_header ref_seq:int8"),
    12312: ("SnapshotFinished", "md_header ref_seq:int8"),
    1113: ("CommonsUpdate", "md_header instrument CommonEntry:[CommonEntry]"),
    1114: (
        "CommonsSnapshot",
        "md_header instrument flags:int2 amount_last:int4 last_trade_time:time8 price_last:dec8 "
        "price_open:dec8 price_close:dec8 price_high:dec8 price_low:dec8 price_current:dec8 "
        "price_clearing:dec8 price_inter_clearing:dec8 trades_count:int4 turnover:int8 turnover_asset:int8 "
        "turnover_currency:dec2 order_buy:int4 orders_sell:int4 vol_buy:int4 vol_sell:int4 "
        "total_trades_count:int4 total_turnover:int8 total_turnover_asset:int8 total_turnover_currency:dec2 "
        "price_auction_close:dec8 vol_auction_close:int8 price_average:dec8",
    ),
    931: ("Currency", f"{_ASSET} min_volume:dec8 cfi_code:char7"),
    932: (
        "Issue",
        f"{_ASSET} min_volume:dec8 isin:char33 cfi_code:char7 {_ISSUER} total_amount:decn {_LISTING}",
    ),
    933: ("Spot", f"{_ASSET} lot:int8 date_exec:time8 shift:int2 underlying_id:int4 accrued_interest:dec8"),
    934: (
        "Futures",
        f"{_ASSET} lot:int8 date_exec:time8 date_expire:time8 underlying_id:int4 exec_type:int1",
    ),
    935: (
        "Bond",
        f"{_ASSET} min_volume:dec8 isin:char33 cfi_code:char7 date_maturity:time8 "
        f"coupon_payment:[coupon_payment] {_ISSUER} issue_amount:decn {_LISTING}",
    ),
    941: (
        "TradeModes",
        "md_header trade_mode_id:int2 name:char65 name_ru:char129 is_address:int1 is_multileg:int1 "
        "is_ext_close:int1",
    ),
    953: (
        "Instrument",
        "md_header instrument_id:int4 symbol:char33 desc:char65 desc_ru:char129 instrument_status type:char4 "
        "auction_dir:int1 price_increment:dec8 step_price:dec8 legs_count:int2 trade_mode_id:int2 "
        "reserved:int2 scalping_type:int2 fee_schema:int1 fee_rate:[fee] curr_price:char17 periods:[Period] "
        "exchange_instrument:[ExchangeInstrument] limit_up:dec8 limit_down:dec8",
    ),
    2031: ("TradingInstrumentStatus", "md_header instrument status:int1 reserved:char3 comment:char64"),
    2032: ("TradingInstrumentLimits", "md_header instrument_id:int4 limit_up:dec8 limit_down:dec8"),
}

SESSION = {
    1: ("Hello", "login:char16 password:char16"),
    2: ("Report", "status:int2 reason:char128 addresses:[address]"),
    8001: ("Login", "login:char16 password:char16 reset_seq:int1 heartbeat_ms:int4"),
    8101: ("Logon", "last_seq:int8 expected_seq:int8 system_id:char8"),
    8103: ("SessionHeartbeat", ""),
    8002: ("Logout", "login:char16"),
    8102: ("Reject", "ref_seq:int8 ref_msgid:int2 reason:int2 message:char33"),
    301: ("TopicRequest", "clorder_id:char20 topic:char64 topic_seq:int8 topic_seqend:int8 mode:int1"),
    401: ("TopicReport", f"{_TOPIC} marker:int2 topic_lastseq:int8 topic_lastseqsent:int8"),
    402: (
        "TopicReject",
        f"{_TOPIC} reason:int2 topic_firstseq:int8 topic_lastseq:int8 topic_lastseqsent:int8",
    ),
}

# The decimals of each statistic. Any other is a count or a time.
STATISTIC_SCALES = {
    **dict.fromkeys(
        (3, 4, 5, 7, 8, 76, 85, 86, 87, *range(89, 95), *range(96, 103), 115, 117, 118, 119, 122), 8
    ),
    **dict.fromkeys((80, 81, 82, 83, 95, 110, 114), 2),
}

FRAME = struct.Struct("<HHq")
_CODES = {"int1": "B", "int2": "H", "int4": "i", "decn": "qB"} | dict.fromkeys(
    ("int8", "time8", "dec2", "dec8", "statistic"), "q"
)


class SpbField(NamedTuple):
    """One field of a message or a record.

    `code` is its format for `struct`. A group's `type` is its record's name.
    """

    name: str
    type: str
    code: str
    offset: int
    is_group: bool


@cache
def lay_out(declared: str) -> tuple[tuple[SpbField, ...], struct.Struct]:
    fields: list[SpbField] = []
    words, codes = declared.split(), "<"
    while words:
        name, _, kind = words.pop(0).partition(":")
        if not kind:
            words[:0] = RECORDS[name].split()
            continue
        is_group = kind.startswith("[")
        code = "HH" if is_group else _CODES.get(kind) or re.sub(r"char(\d+)", r"\1s", kind)
        fields.append(SpbField(name, kind.strip("[]"), code, struct.calcsize(codes), is_group))
        codes += code
    return tuple(fields), struct.Struct(codes)
