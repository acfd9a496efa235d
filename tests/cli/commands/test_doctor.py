import json

from tests.mirror import POS, TRADE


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
    assert statuses(run("doctor --json --lib absent.so")) == {
        "library": "failed",
        "database": "ok",
        "formats": "ok",
        "core": "ok",
    }
