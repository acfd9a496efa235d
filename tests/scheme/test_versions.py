import pytest

from plaza2.backoffice.progress import _narrowed
from plaza2.errors import InputError
from plaza2.replication.stream import Stream
from plaza2.scheme import catalogue, versions
from plaza2.scheme.edits import Remove


def fields(stream, table, spectra):
    scheme = catalogue.stream_scheme(f"FORTS_{stream}_REPL", spectra)
    return {field.name: field.type.name for field in scheme.by_name[table].fields}


def test_every_name_in_a_change_is_one_that_the_catalogue_has():
    tables = [
        (name, table)
        for name in catalogue.STREAMS
        for spectra in catalogue.VERSIONS
        for table in catalogue.stream_scheme(name, spectra)
    ]
    for edit in (e for version in versions.CHANGES.values() for edits in version.values() for e in edits):
        touched = [(name, table) for name, table in tables if edit.touches(name, table.name)]
        assert set(edit.tables.split()) - {"*"} <= {table.name for _, table in touched}, edit
        assert len({name for name, _ in touched}) >= len(edit.streams.split()), edit
        if isinstance(edit, Remove):
            assert set(edit.fields.split()) <= {f.name for _, table in touched for f in table.fields}, edit


def test_each_version_builds_on_the_one_before():
    order = ["event_id", "sess_id", "event_type", "message", "server_time"]
    assert "server_time" not in fields("VM", "sys_events", "9.0")
    assert list(fields("VM", "sys_events", "9.3"))[3] == "server_time"
    assert (
        list(fields("VM", "sys_events", "9.9"))[3:] == list(fields("PART", "sys_events", "9.9"))[3:] == order
    )
    assert fields("CLR", "money_clearing", "9.9")["vm_mtm"] == "d16.2"
    assert ["pos_exec" in fields("CLR", "fut_pos", v) for v in catalogue.VERSIONS] == [True, True, False]
    with pytest.raises(InputError, match="not a known version"):
        fields("VM", "sys_events", "9.1")


def test_a_version_sends_only_its_own_events_and_a_stream_carries_those_of_any():
    for event, expected in {4: "9.0", 8: "9.0 9.3 9.9", 47: "9.3 9.9", 49: "9.9"}.items():
        assert [v for v in catalogue.VERSIONS if event in catalogue.events(v)] == expected.split()
        assert catalogue.carries("FORTS_POS_REPL", event)
    assert not catalogue.carries("FORTS_CLR_REPL", 47)


def test_a_mirror_is_whole_without_the_tables_that_its_version_has_dropped():
    stream = Stream.parse("refdata")
    tables = [table.name for table in catalogue.stream_scheme(stream.name, "9.9")]
    assert _narrowed(stream, tables) == stream
    assert _narrowed(stream, tables[1:]).tables == tuple(tables[1:])
