"""What SIMBA and FAST say alike: definitions, statuses and the ends of cycles."""

from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.updates import (
    CycleEnd,
    CycleStart,
    Definition,
    GroupChange,
    InstrumentStatus,
    SessionStatus,
    Update,
)
from plaza2.market.status import GroupStatus, Membership
from plaza2.scheme.enums import GroupState

NON_QUOTE = 0x4
STATUS_MESSAGES = ("SecurityStatus", "SecurityMassStatus", "TradingSessionStatus", "SecurityGroupStatus")

_GROUP_STATES = {
    18: GroupState.FORBIDDEN,
    2: GroupState.CANCEL_ONLY,
    123: GroupState.CLOSE_ONLY,
    119: GroupState.OPENING_AUCTION,
    17: GroupState.ALLOWED,
}


def common_events(message: Message) -> list[Update]:
    def numbers(*names: str) -> list[int]:
        return [fields.get(name) or 0 for name in names]

    fields = message.fields
    match message.name:
        case "SequenceReset":
            return [CycleEnd(None, numbered=message.sequence > 1), CycleStart(None)]
        case "SecurityDefinition":
            membership = Membership(*numbers("SectionID", "BaseContractID", "TradeModeID", "GroupMask"))
            symbols = fields.get("Symbol", ""), fields.get("SecurityAltID", "")
            return [
                Definition(fields["SecurityID"], *symbols, fields.get("MinPriceIncrement"), membership),
                InstrumentStatus(fields["SecurityID"], fields.get("SecurityTradingStatus")),
            ]
        case "SecurityStatus" | "SecurityMassStatus":
            listed = next((value for value in fields.values() if isinstance(value, list)), [fields])
            return [
                InstrumentStatus(item["SecurityID"], item.get("SecurityTradingStatus")) for item in listed
            ]
        case "TradingSessionStatus":
            return [SessionStatus(fields["TradSesStatus"])]
        case "SecurityGroupStatus":
            state = _GROUP_STATES.get(fields.get("SecurityTradingStatus") or 0, GroupState.FORBIDDEN)
            where = numbers("SectionID", "BaseContractID", "TradeModeMask", "GroupMask")
            status = GroupStatus(fields["HaltType"], state, *where) if fields["HaltType"] else None
            return [GroupChange(fields.get("SecurityGroupID"), status, fields["TransactTime"])]
    return []
