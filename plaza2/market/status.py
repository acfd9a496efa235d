"""An instrument's trading status, from the statuses of the groups that it is in."""

from collections.abc import Iterable
from dataclasses import dataclass

from plaza2.scheme.enums import GroupState, GroupType


@dataclass(frozen=True, slots=True)
class Membership:
    """What decides which groups an instrument is in. It does not change during a session."""

    section_id: int
    base_contract_id: int
    trade_mode_id: int
    group_mask: int


@dataclass(frozen=True, slots=True)
class GroupStatus:
    type: int
    state: GroupState
    section_id: int = 0
    base_contract_id: int = 0
    trade_mode_mask: int = 0
    group_mask: int = 0

    def covers(self, member: Membership) -> bool:
        # The field tables let 0 mean "all" where the algorithm compares literally. No instrument has a 0
        # there, so under the literal reading such a status would be pointless and is not sent.
        section = self.section_id in (0, member.section_id)
        base = self.base_contract_id == member.base_contract_id
        mode = not self.trade_mode_mask or bool(self.trade_mode_mask << 1 >> member.trade_mode_id & 1)
        group = not self.group_mask or bool(self.group_mask & member.group_mask)
        by_type = (True, section, section and mode, base, mode, mode and base, group, group and base)
        return self.type in list(GroupType) and by_type[self.type - 1]


def strictest(groups: Iterable[GroupStatus], member: Membership) -> GroupState:
    """An instrument that no status covers is not known to trade, so everything counts as forbidden."""
    states = (group.state for group in groups if group.covers(member))
    return max(states, key=lambda state: state.strictness, default=GroupState(4))
