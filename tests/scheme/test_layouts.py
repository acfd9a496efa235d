import json
from pathlib import Path

import pytest

from plaza2.errors import InputError
from plaza2.scheme.catalogue import STREAMS, command_scheme, password_scheme, stream_scheme
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.model import lay_out
from plaza2.scheme.types import parse_type


def layout(message):
    return {"size": message.size, "offsets": [field.offset for field in message.fields]}


@pytest.mark.parametrize(
    ("names", "size", "alignment"),
    [
        ("i1 u1 a b1", 1, 1),
        ("i2 u2", 2, 2),
        ("i4 u4", 4, 4),
        ("i8 u8 f z1 z4", 8, 4),
        ("t", 10, 2),
        ("c10 b11 d16.5 s16.5", 11, 1),
        ("d26.2", 15, 1),
        ("z5", 12, 4),
    ],
)
def test_each_type_has_its_size_and_alignment(names, size, alignment):
    assert {(kind.size, kind.alignment) for kind in map(parse_type, names.split())} == {(size, alignment)}


@pytest.mark.parametrize("name", ["", "I4", "i3", "c", "c0", "c9999999", "d5", "d2.3", "d256.0", "i4\n"])
def test_what_is_not_a_type_is_refused(name):
    with pytest.raises(InputError, match="type"):
        parse_type(name)


@pytest.mark.parametrize(
    ("types", "offsets", "size"),
    [("c4", [0], 5), ("i1 t i1", [0, 2, 12], 14), ("i1 i8 i1", [0, 4, 12], 16)],
)
def test_a_message_is_padded_only_to_its_widest_alignment(types, offsets, size):
    message = lay_out("m", [(f"f{place}", kind) for place, kind in enumerate(types.split())])
    assert layout(message) == {"size": size, "offsets": offsets}


@pytest.mark.parametrize(
    ("name", "id", "offsets", "size"),
    [
        ("DelOrder", 461, [0, 8, 16, 17, 24], 28),
        ("AddOrder", 474, [0, 8, 12, 16, 20, 24, 28, 46, 67, 88, 92, 96, 108, 112, 123, 124], 128),
        ("MoveOrder", 476, [0, 8, 12, 20, 24, 44, 48, 56, 60, 80, 84, 88, 89, 96, 100], 104),
        ("DelUserOrders", 466, [0, 8, 12, 16, 20, 48, 52, 56], 60),
        ("FORTS_MSG179", 179, [0, 4, 260], 268),
        ("FORTS_MSG99", 99, [0, 4, 8], 140),
    ],
)
def test_commands_lie_as_the_vendors_tool_prints_them(name, id, offsets, size):
    message = command_scheme().by_name[name.lower()]
    assert (message.id, layout(message)) == (id, {"size": size, "offsets": offsets})


def test_the_whole_catalogue_lies_as_the_real_library_lays_it_out():
    ours = {f"{name}.{table.name}": layout(table) for name in STREAMS for table in stream_scheme(name)}
    for scheme in (command_scheme(), password_scheme()):
        by_id = {message.id: message for message in scheme}
        for message in scheme:
            if "reply" not in message.hints:
                ours[message.name] = layout(message)
            if replies := message.hints.get("replies"):
                ours[f"{message.name}.reply"] = layout(by_id[int(replies.split(",")[0])])
    assert ours == json.loads((Path(__file__).parents[1] / "data/layouts-9.0.json").read_text())


def test_the_real_scheme_files_read_as_the_real_library_reads_them(shared):
    folder = shared / "data/cgate/schemes"
    ours = {
        path.relative_to(folder).as_posix(): {
            name: {message.name: layout(message) for message in scheme}
            for name, scheme in read_schemes(path).items()
        }
        for path in folder.glob("*/*.ini")
    }
    assert ours == json.loads((folder / "layouts.json").read_text())
