import pytest

from plaza2.cgate import Library, Result
from plaza2.cgate.abi import ffi
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.selfcheck import layout_differences, value_differences
from plaza2.operations import examine
from plaza2.scheme import catalogue
from plaza2.sim.library.stand_in import StandIn
from plaza2.storage.database import Database
from tests.mirror import POS, TRADE, layout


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


@pytest.fixture
def doctor(sim, tmp_path):
    def findings(*streams):
        found = examine(Gateway(sim.library, sim.url), streams, f"sqlite:///{tmp_path}/x.db", 30)
        return {item.check: item for item in found}

    return findings


@pytest.mark.parametrize("spectra", catalogue.VERSIONS)
def test_each_version_is_recognised_and_gives_no_warning(sim, doctor, spectra):
    for stream in catalogue.STREAMS:
        sim.set_scheme(stream, layout(stream, spectra))
    found = doctor(*catalogue.STREAMS)
    assert found["spectra"].detail == f"the server looks like SPECTRA {spectra}"
    assert [item for item in found.values() if item.status in ("warning", "failed")] == []
    assert doctor("refdata")["spectra"] == found["spectra"]


def test_streams_that_are_alike_in_several_versions_do_not_settle_it(sim, doctor):
    sim.set_scheme(POS, layout(POS, "9.9"))
    assert doctor("pos")["spectra"].detail.endswith("9.3 or 9.9; the library is that of 9.3")
    assert doctor("pos:position")["spectra"].detail.startswith("not known")


def test_only_a_difference_that_matters_to_the_chosen_tables_is_a_warning(sim, doctor):
    def check(stream, table, **changes):
        tables = layout(TRADE, "9.9")
        fields = dict(reversed(tables[table])) | changes
        sim.set_scheme(TRADE, tables | {table: [(name, kind) for name, kind in fields.items() if kind]})
        found = doctor(stream)[f"{TRADE} scheme"]
        return f"{found.status}: {found.detail}"

    assert check("trade", "orders_log", prevorder_id="u8") == "ok: as in SPECTRA 9.9"
    assert check("trade", "orders_log", novel="i4").startswith("ok: as in SPECTRA 9.9, with additions")
    assert check("trade:orders_log", "user_deal", id_deal=None) == "ok: as in SPECTRA 9.9"
    assert check("trade", "user_deal", nosystem="i4").endswith("user_deal.nosystem was i1, is i4")
    lacking = check("trade", "user_deal", id_deal=None)
    assert lacking.startswith("warning")
    assert "Positions cannot read the stream, since its table user_deal has no field id_deal" in lacking


def test_a_type_on_which_the_manual_and_the_scheme_file_disagree_may_be_either(sim, doctor):
    tables = layout("RTS_INDEX_REPL", "9.0")
    for kind, status in (("d10.4", "ok"), ("d18.4", "ok"), ("d20.4", "warning")):
        sim.set_scheme(
            "RTS_INDEX_REPL", {"rts_index": (dict(tables["rts_index"]) | {"usd_rate": kind}).items()}
        )
        assert doctor("RTS_INDEX_REPL")["RTS_INDEX_REPL scheme"].status == status
