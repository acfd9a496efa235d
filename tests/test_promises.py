"""What scripts, programs and files of each release rely on, beyond the names of test_public_surface.py.

Their databases and recordings are tried in storage/migrations, their journals in trading/test_settling.py,
and their export folders in backoffice/export/test_readers.py.
"""

import json
import subprocess
import sys

import pytest

from tests.mirror import TRADE, assert_mirrored, environment, plaza2_in_process

ORDER = "order add --isin-id 4242 --client A01 --side buy --qty 1 --yes"
# In this order, and with the exit code of each.
SCRIPT = [
    ("status", 1),
    ("init", 0),
    ("init", 2),
    ("doctor", 0),
    ("sync --until-online --stream trade --stream pos", 0),
    ("status", 0),
    ("verify --stream pos", 0),
    (f"{ORDER} --price 99000 --journal orders.journal", 0),
    ("order cancel --order-id 1 --client A01 --isin-id 4242 --yes", 3),
    ("journal --journal orders.journal", 0),
    ("feed sample --protocol simba", 0),
    ("feed stats --protocol simba simba-sample.pcap", 0),
]


def keys(value, path=""):
    """Every key of a JSON value, with the keys above it."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {
            key for name, item in value.items() for key in {f"{path}.{name}", *keys(item, f"{path}.{name}")}
        }
    return set()


def printed_keys(text):
    try:
        return keys(json.loads(text))
    except json.JSONDecodeError:
        return keys([json.loads(line) for line in text.splitlines()])


@pytest.mark.parametrize("spectra", ["9.0"])
def test_a_script_gets_the_same_exit_codes_and_every_json_key(each_release, market, tmp_path):
    env = {"PLAZA2_LIB": "sim", "PLAZA2_CONNECT": market.url}
    (then := tmp_path / "then").mkdir()
    (now := tmp_path / "now").mkdir()
    market.step(50)
    for line, code in SCRIPT:
        arguments = *line.split(), "--json"
        old = each_release.plaza2(*arguments, cwd=then, env=env)
        new = plaza2_in_process(*arguments, cwd=now, env=env)
        assert (old.returncode, new.returncode) == (code, code), f"{line}\n{old.stderr}\n{new.stderr}"
        assert printed_keys(old.stdout) - printed_keys(new.stdout) == set(), line


def test_a_lost_key_is_seen_at_any_depth():
    assert printed_keys('{"a": [{"b": 1, "c": 2}]}') - printed_keys('{"a": [{"b": 1}]}') == {".a[].c"}


@pytest.mark.parametrize(
    ("name", "shown"),
    [("back_office_sync", "FORTS_TRADE_REPL"), ("order_entry", "cancelled"), ("late_join", "holds")],
)
def test_the_examples_of_a_release_run_today(each_release, name, shown, tmp_path):
    command = [sys.executable, each_release.folder / "examples" / f"{name}.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, encoding="utf-8")
    assert (done.returncode, shown in done.stdout) == (0, True), done.stdout + done.stderr


def test_a_released_configuration_is_read_with_every_line_in_force(each_release, market, tmp_path):
    env = {"PLAZA2_LIB": "sim", "PLAZA2_CONNECT": market.url, "PLAZA2_KEY": "key"}
    assert each_release.plaza2("init", cwd=tmp_path).returncode == 0
    market.step(20)
    done = plaza2_in_process("sync", "--until-online", cwd=tmp_path, env=env)
    assert done.returncode == 0, done.stderr
    assert assert_mirrored(f"sqlite:///{tmp_path}/plaza2.db", market, TRADE, "orders_log")
    path = tmp_path / "plaza2.toml"
    lines = path.read_text("utf-8").splitlines()
    path.write_text("\n".join(line.removeprefix("# ") if " = " in line else line for line in lines), "utf-8")
    done = plaza2_in_process(*ORDER.split(), "--qty=101", "--price=1", "--dry-run", cwd=tmp_path, env=env)
    assert "over the cap of 100" in done.stderr


def test_a_released_feed_export_is_known_as_ours_and_is_replaced_with_no_loss(second_release, tmp_path):
    """The first release had no feed export."""
    parquet = pytest.importorskip("pyarrow.parquet")
    export = ["feed", "export", "--protocol=simba", "--to=day", "--levels=2", "simba-sample.pcap"]
    for arguments in (["feed", "sample", "--protocol=simba"], export):
        done = second_release.plaza2(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    old = {path: parquet.read_table(path) for path in tmp_path.glob("day/*.parquet")}
    assert {"trades", "levels", "OrderUpdate"} <= {path.stem for path, table in old.items() if len(table)}
    done = plaza2_in_process(*export, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for path, table in old.items():
        new = parquet.read_table(path, columns=table.column_names)
        assert new.schema.types == table.schema.types, path.name
        # That release gave a book which was built from a snapshot a later time.
        same = [name for name in table.column_names if (path.stem, name) != ("levels", "time")]
        assert new.select(same).to_pydict() == table.select(same).to_pydict(), path.name
