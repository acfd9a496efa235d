from plaza2.cgate import Library, Result
from plaza2.cgate.abi import ffi
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.selfcheck import layout_differences, value_differences
from plaza2.operations import examine
from plaza2.sim.library.stand_in import StandIn
from plaza2.storage.database import Database
from tests.mirror import POS


def test_doctor_takes_unsupported_for_a_wrong_key(sim, tmp_path):
    calls = StandIn()
    calls.cg_conn_open = lambda *_: Result.UNSUPPORTED
    findings = examine(Gateway(Library(calls), sim.url), [], Database(f"sqlite:///{tmp_path}/x.db"), 1)
    assert [finding.check for finding in findings if finding.status == "failed"] == ["key"]


def test_a_library_that_reads_values_or_layouts_otherwise_is_found_out():
    empty = ffi.new("cg_scheme_desc_t *")

    class Calls:
        def cg_getstr(self, kind, data, text, size):
            known = bytes(ffi.buffer(data)).hex() == "05100000000a0c32000000"
            ffi.memmove(text, b"101250.00000" if known else b"nonsense....", 12)
            return 0

        def cg_scheme_new(self, url, out):
            out[0] = empty
            return 0

    found = value_differences(Library(Calls()))
    assert len(found) == 7
    assert not any("101250" in text for text in found)
    assert "message.AddOrder is laid out differently" in layout_differences(Library(Calls()))


def test_a_program_names_streams_and_the_database_as_text(sim, tmp_path):
    findings = examine(Gateway(sim.library, sim.url), ["pos"], f"sqlite:///{tmp_path}/x.db", 30)
    assert {(POS, "ok"), ("database", "ok")} <= {(item.check, item.status) for item in findings}
