import json
from decimal import Decimal
from pathlib import Path

import pytest

from plaza2.cgate import Library, Result
from plaza2.cgate.abi import ffi
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.selfcheck import layout_differences, value_differences
from plaza2.cli.checkup import examine
from plaza2.sim.library.stand_in import StandIn
from plaza2.storage.database import Database
from tests.mirror import POS, TRADE, query, sync_once

QUERIES = Path(__file__).parents[2] / "examples" / "queries"


def statuses(result):
    return {check["check"]: check["status"] for check in json.loads(result.stdout)["checks"]}


def test_doctor_passes_a_healthy_gateway_sends_nothing_and_leaves_nothing(run, exchange, lib, db_url):
    result = run(f"doctor --json --lib {lib} --db {db_url}", env={"PLAZA2_KEY": "hunter2"})
    assert result.exit_code == 0, result.output
    found = statuses(result)
    assert list(found)[:3] == ["library", "version", "environment"]
    assert {found[name] for name in ("router", "key", TRADE, f"{TRADE} scheme", "database")} == {"ok"}
    assert exchange.commands() == []
    assert not any(word in result.output for word in ("hunter2", db_url))
    assert "no mirror yet" in run(f"status --db {db_url}").stderr


def test_doctor_names_each_fault_with_a_remedy(run, exchange):
    exchange.refuse(POS)
    exchange.set_scheme("FORTS_VM_REPL", {"novel": [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8")]})
    result = run("doctor --stream pos --stream vm --db sqlite:///absent/x.db --json")
    bad = {c["check"]: c for c in json.loads(result.stdout)["checks"] if c["status"] in ("failed", "warning")}
    assert (result.exit_code, list(bad)) == (1, [POS, "FORTS_VM_REPL scheme", "database"])
    assert all(check["remedy"] for check in bad.values())
    assert "table novel is new" in bad["FORTS_VM_REPL scheme"]["detail"]
    exchange.router_down()
    assert statuses(run("doctor --json"))["router"] == "failed"
    assert statuses(run("doctor --json --lib absent.so")) == {"library": "failed", "database": "ok"}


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


def test_init_writes_a_file_that_works_also_after_notepad(run, exchange, tmp_path):
    assert run("init").exit_code == 0
    assert run("init").exit_code == 2
    path = tmp_path / "plaza2.toml"
    every_line = "\n".join(
        line.removeprefix("# ") if " = " in line else line for line in path.read_text().splitlines()
    )
    assert run("sync --until-online").exit_code == 0
    for encoding in ("utf-8-sig", "utf-16", "cp1251"):
        path.write_bytes(f"# Настройки\n{every_line}".replace("\n", "\r\n").encode(encoding))
        assert (
            "over the cap of 100"
            in run(
                "order add --isin-id 1 --client A01 --side buy --qty 101 --price 1 --dry-run",
                env={"PLAZA2_KEY": "k"},
            ).stderr
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('strem = "trade"', "Did you mean stream"),
        ('stream = ["trad"]', "Did you mean FORTS_TRADE_REPL"),
        ('stream = ["FORTS_TRDE_REPL"]', "Did you mean FORTS_TRADE_REPL"),
        ('key = "hunter2"', "Secrets stay out"),
        ("allowed_client = [7]", "text in quotes"),
        ('lib = "C:\\moex\\cgate64.dll"', "single quotes"),
        ("format = 2", "format 2"),
    ],
)
def test_a_bad_configuration_is_refused_with_the_nearest_right_word(run, tmp_path, text, cause):
    (tmp_path / "plaza2.toml").write_text(text)
    result = run("sync")
    assert result.exit_code == 2
    assert cause in result.stderr
    assert "hunter2" not in result.stderr


def test_the_back_office_queries_agree_with_the_exchange(relay, market, db_url):
    sync_once(relay, market, db_url, "trade", "refdata", "pos", "part")
    trades, positions, limits = (
        query(db_url, (QUERIES / f"{n}.sql").read_text()) for n in ("trades", "positions", "limits")
    )
    held = {(row["client"], row["symbol"]): row["position"] for row in positions}
    assert held == {
        (r["client"], r["symbol"]): r["bought"] - r["sold"] for r in trades if r["bought"] != r["sold"]
    }
    assert held
    fees = {row["client"]: Decimal(str(row["fee"])) for row in limits if row["name"]}
    assert fees == {
        client: sum(Decimal(str(r["fees"])) for r in trades if r["client"] == client) for client in fees
    }
