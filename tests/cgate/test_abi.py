"""The declarations, against the numbers measured on the vendor's header and library."""

import pytest

from plaza2.cgate import abi
from plaza2.sim.library import structures as library_memory
from plaza2.sim.library.stand_in import StandIn

HEAD = {"type": (0, 4), "data_size": (8, 8), "data": (16, 8), "owner_id": (24, 8)}
NAMED = {"msg_index": (32, 8), "msg_id": (40, 4), "msg_name": (48, 8)}
# The binding's name, the stand-in's name, the size, and each member's offset and size.
STRUCTURES = [
    ("cg_msg_t", "msg", 32, HEAD),
    ("cg_msg_streamdata_t", "stream_msg", 88,
     HEAD | NAMED | {"rev": (56, 8), "num_nulls": (64, 8), "nulls": (72, 8), "user_id": (80, 8)}),
    ("cg_msg_data_t", "data_msg", 80,
     HEAD | NAMED | {"user_id": (56, 4), "user_ptr": (56, 8), "addr": (64, 8), "ref_msg": (72, 8)}),
    ("cg_scheme_desc_t", "scheme", 32,
     {"scheme_type": (0, 4), "features": (4, 4), "num_messages": (8, 8), "messages": (16, 8),
      "hints": (24, 8)}),
    ("cg_message_desc_t", "message", 88,
     {"next": (0, 8), "size": (8, 8), "num_fields": (16, 8), "fields": (24, 8), "id": (32, 4),
      "name": (40, 8), "desc": (48, 8), "hints": (56, 8), "num_indices": (64, 8), "indices": (72, 8),
      "align": (80, 8)}),
    ("cg_field_desc_t", "field", 112,
     {"next": (0, 8), "id": (8, 4), "name": (16, 8), "desc": (24, 8), "type": (32, 8), "size": (40, 8),
      "offset": (48, 8), "def_value": (56, 8), "num_values": (64, 8), "values": (72, 8), "hints": (80, 8),
      "max_count": (88, 8), "count_field": (96, 8), "type_msg": (104, 8)}),
]  # fmt: skip
each_structure = pytest.mark.parametrize(
    ("bound", "simulated", "size", "members"), STRUCTURES, ids=[row[0] for row in STRUCTURES]
)


def members_of(ffi, kind):
    found = {}
    for name, field in ffi.typeof(kind).fields:
        found |= (
            members_of(ffi, "struct msg")
            if name == "head"
            else {name: (field.offset, ffi.sizeof(field.type))}
        )
    return found


def values(enum):
    return {member.name: member.value for member in enum}


@each_structure
def test_every_member_that_the_binding_declares_is_where_cgate_has_it(bound, simulated, size, members):
    declared = members_of(abi.ffi, bound)
    assert declared == dict(list(members.items())[: len(declared)])
    if bound.startswith("cg_msg"):
        assert abi.ffi.sizeof(bound) == size


@each_structure
def test_the_stand_in_lays_out_whole_structures(bound, simulated, size, members):
    assert members_of(library_memory.ffi, f"struct {simulated}") == members
    assert library_memory.ffi.sizeof(f"struct {simulated}") == size


def test_constants_have_cgates_values():
    failures = ["INTERNAL", "INVALIDARGUMENT", "UNSUPPORTED", "TIMEOUT", "MORE", "INCORRECTSTATE"]
    failures += ["DUPLICATEID", "BUFFERTOOSMALL", "OVERFLOW", "UNDERFLOW", "EOF"]
    assert values(abi.Result) == {"OK": 0} | {name: code for code, name in enumerate(failures, 0x20000)}
    assert values(abi.State) == {"CLOSED": 0, "ERROR": 1, "OPENING": 2, "ACTIVE": 3}
    assert values(abi.CloseReason) == {"UNDEFINED": 0, "USER": 1, "ERROR": 2, "DONE": 3, "SNAPSHOT_DONE": 4}
    assert values(abi.MessageType) == {
        "OPEN": 0x100,
        "CLOSE": 0x101,
        "DATA": 0x110,
        "STREAM_DATA": 0x120,
        "TN_BEGIN": 0x200,
        "TN_COMMIT": 0x210,
        "TN_ROLLBACK": 0x220,
        "P2MQ_TIMEOUT": 0x1001,
        "P2REPL_LIFENUM": 0x1110,
        "P2REPL_CLEARDELETED": 0x1111,
        "P2REPL_ONLINE": 0x1112,
        "P2REPL_REPLSTATE": 0x1115,
    }
    assert (abi.KEY_NAME, abi.PUB_NEEDREPLY, abi.DONT_CLEAR_STORAGE) == (2, 1, 1)
    assert abi.MAX_REVISION == 2**63 - 1


def test_the_stand_in_has_exactly_the_functions_that_the_binding_declares(relay_path):
    declared = {name for name in dir(abi.ffi.dlopen(str(relay_path))) if name.startswith("cg_")}
    assert {name for name in dir(StandIn) if name.startswith("cg_")} == declared - {
        "cg_getstr",
        "cg_scheme_new",
    }
