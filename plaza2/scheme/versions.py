"""What each version of SPECTRA changed, as plain data. Other code asks `catalogue` about it.

The scheme files hold 9.0. No whole scheme of a later version could be had, so the lists may be short.
"""

from collections.abc import Mapping
from enum import StrEnum

from plaza2.scheme.edits import Add, DropTable, Edit, MoveFields, Remove, Retype
from plaza2.scheme.enums import SysEvent


class Evidence(StrEnum):
    """How a change is known."""

    DOCUMENTED = "documented"
    # It reproduces a published checksum of the vendor's scheme file. The manual says otherwise, and said
    # the same in earlier versions, so an earlier server may be either way.
    SCHEME_FILE = "scheme file"
    SEEN_LIVE = "seen live"
    # The field was seen live, and its type is a guess.
    PRESUMED = "presumed"


_BOOKS = "ORDBOOK USERORDERBOOK"
_MONEY = "money_clearing money_clearing_sa"

CHANGES: Mapping[str, Mapping[Evidence, tuple[Edit, ...]]] = {
    "9.0": {},
    "9.3": {
        Evidence.DOCUMENTED: (
            Add("*", "sys_events", "server_time", "t", after="message"),
            Remove(_BOOKS, "info", "logRev lifeNum"),
            Add(_BOOKS, "info_currentday", "publication_state", "i1"),
            Add("PART", "part part_sa", "actual_amount_of_base_currency", "d26.2"),
            Add("PART", "part_sa", "margin_call_moment", "t"),
            Add("PART", "part_sa", "margin_call_fix margin_call_current", "d26.2"),
            Add("REFDATA", "fut_sess_contents opt_sess_contents", "settlement_price_clr", "d16.5"),
            Add("REFDATA", "fut_vcb sess_option_series", "expiration_time", "t"),
            Add("REFDATA", "session", "settl_sess_begin clr_sess_begin settl_price_calc_time", "t"),
            Add("REFDATA", "session", "settl_sess_t1_begin margin_call_fix_schedule", "t"),
            Add("CLR", "fut_pos opt_pos fut_pos_sa opt_pos_sa", "xpos_exec", "i8"),
            Add("CLR", _MONEY, "date_money_clearing settl_datetime", "t"),
            Add("CLR", _MONEY, "in_out_netto vm_mtm premium_mtm fee_fut_mtm fee_opt_mtm", "d26.2"),
            Add("CLR", _MONEY, "charges charges_mtm", "d16.2"),
            Add("VM", "fut_vm opt_vm", "vm_at_settl", "d16.5"),
            Add("VM", "fut_vm_sa opt_vm_sa", "vm_at_settl", "d26.2"),
            Add("RMT", "rmt_im", "rmt_posrisk_at_settl", "d16.2"),
            Add("RMT", "rmt_im", "rmt_vm_at_settl", "d26.2"),
        ),
        Evidence.SCHEME_FILE: (
            MoveFields("REFDATA", "fut_sess_contents fut_instruments", "lot_volume", after="step_price"),
            Retype("REFDATA", "multileg_dict", "leg_order_no", "u1"),
            MoveFields("REFDATA USER", "user", "sma_status", after="aspref"),
            MoveFields("REFDATA", "investor", "xstatus", after="calendar_spread_margin_type"),
            MoveFields("REFDATA", "investor", "is_blank", after="ics_margin_type"),
            MoveFields("REFDATA", "fut_margin_type", "UCP_type", after="prohibit_type"),
            MoveFields("REFDATA", "clearing_members", "name", after="code"),
            MoveFields("CLR", "fut_sess_settl", "step_price step_price_curr", after="settl_price"),
            Retype("CLR", "fut_pos_sa opt_pos_sa", "sbor_nosys", "d26.2"),
            Retype("CLR", _MONEY, "in_out_netto vm_mtm premium_mtm fee_fut_mtm fee_opt_mtm", "d16.2"),
            Retype("RTS_INDEX", "rts_index", "usd_rate", "d18.4"),
            Add("REJECTEDORDERS", "rejected_orders", "private_order_id", "i8", after="*"),
            MoveFields("COMMON VM VOLAT", "sys_events", "server_time", after="replAct"),
        ),
    },
    "9.9": {
        Evidence.DOCUMENTED: (
            Remove("PART", "part part_sa", "vm_intercl premium_intercl"),
            DropTable("REFDATA", "fut_intercl_info opt_intercl_info"),
            Remove("REFDATA", "session", "inter_cl_begin inter_cl_end inter_cl_state"),
            Remove("REFDATA", "*", "step_price_interclr xamount_apply"),
            Remove("CLR", "*", "pos_exec"),
            Remove("CLR", "money_clearing", "asset_type pay"),
        ),
        Evidence.SEEN_LIVE: (
            MoveFields("*", "sys_events", "event_id sess_id event_type message server_time", after="replAct"),
        ),
        Evidence.PRESUMED: (
            Add("TRADE", "orders_log", "prevorder_id", "i8"),
            Add("USERORDERBOOK", "orders orders_currentday", "prevorder_id", "i8"),
            Add("PART", "part", "moment", "t"),
            Add("PART", "part", "premium_blocked", "d26.2"),
        ),
    },
}

_INTRADAY_CLEARING = frozenset({SysEvent.INTRADAY_CLEARING_STARTED, SysEvent.INTRADAY_CLEARING_FINISHED})
_SETTLEMENT = frozenset(
    {
        SysEvent.SETTLPRICECALC_FINISHED,
        SysEvent.SETTLEMENT_SESSION_STARTED,
        SysEvent.SETTLEMENT_SESSION_FINISHED,
    }
)

# Seen live on 9.9, and in no manual. Nothing says which streams carry them, or since which version.
UNDOCUMENTED_EVENTS = frozenset(map(SysEvent, (7, 13, 18, 25, 26, 34, 35, 49, 10001)))

# The sync events that each version is known to send. The manual of 9.3 drops event 8, but 9.9 still sends it.
EVENTS: Mapping[str, frozenset[SysEvent]] = {
    "9.0": frozenset(SysEvent) - UNDOCUMENTED_EVENTS - _SETTLEMENT,
    "9.3": frozenset(SysEvent) - UNDOCUMENTED_EVENTS - _INTRADAY_CLEARING,
    "9.9": frozenset(SysEvent) - _INTRADAY_CLEARING,
}
