import json

import pytest
from click.testing import CliRunner

from plaza2.cli.commands.scheme import scheme
from plaza2.errors import InputError


def run(*arguments):
    result = CliRunner().invoke(scheme, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_list_names_every_stream_and_command():
    listed = json.loads(run("list", "--json"))
    assert (len(listed["streams"]), len(listed["commands"])) == (34, 30)
    assert listed["commands"][0] == {
        "name": "AddOrder",
        "id": 474,
        "replies": [179, 99, 100],
        "trading": True,
    }
    assert {entry["name"] for entries in listed.values() for entry in entries} <= set(run("list").split())


def test_a_file_is_shown_in_the_promised_json(tmp_path):
    path = tmp_path / "my scheme"
    path.write_text("[dbscheme:S]\ntable=t\n[table:S:t]\nfield=a,i1\nfield=b,i8,,1\n", "utf-16")
    fields = [{"name": "a", "type": "i1", "offset": 0}, {"name": "b", "type": "i8", "offset": 4}]
    assert json.loads(run("show", str(path), "--json")) == {"S": {"t": {"size": 12, "fields": fields}}}


def test_a_stream_is_shown_by_its_short_name():
    shown = json.loads(run("show", "ordlog_match1", "--json"))
    assert shown["FORTS_ORDLOG_REPL"]["orders_log"]["size"] == 128
    assert "public_order_id" in run("show", "ordlog")


def test_a_command_is_shown_with_its_replies():
    shown = json.loads(run("show", "addorder", "--json"))
    assert list(shown["message"]) == ["AddOrder", "FORTS_MSG179", "FORTS_MSG99", "FORTS_MSG100"]
    assert "old_pwd" in run("show", "ChangePassword")


def test_a_default_cannot_drive_the_terminal(tmp_path):
    path = tmp_path / "s.ini"
    path.write_text('[dbscheme:S]\ntable=t\n[table:S:t]\nfield=a,c20,,"\x1b[2J[red]x"\n')
    shown = run("show", str(path))
    assert "[red]x" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("trades", "Did you mean FORTS_TRADE_REPL"),
        ("AddOrdr", "Did you mean AddOrder"),
        ("FORTS_NEW_REPL", "not a file, nor a stream"),
        ("absent.ini", "does not exist"),
        (".", "is a folder"),
    ],
)
def test_an_unknown_name_is_refused_with_advice(name, cause):
    with pytest.raises(InputError, match=cause):
        run("show", name)


def test_a_later_version_is_shown_with_what_is_presumed():
    part = json.loads(run("show", "part", "--spectra", "9.9", "--json"))["FORTS_PART_REPL"]["part"]
    fields = {field["name"]: field.get("presumed") for field in part["fields"]}
    assert "vm_intercl" not in fields
    assert {name: guess for name, guess in fields.items() if guess} == {
        "actual_amount_of_base_currency": ["place"],
        "moment": ["type", "place"],
        "premium_blocked": ["type", "place"],
    }
    assert "type, place" in run("show", "part", "--spectra", "9.9")
    assert "presumed" not in run("show", "part")
    listed = {item["name"]: item for item in json.loads(run("list", "--spectra", "9.9", "--json"))["streams"]}
    assert listed["FORTS_TRADE_REPL"]["presumed_fields"] == ["orders_log.prevorder_id"]
    assert "fut_intercl_info" not in listed["FORTS_REFDATA_REPL"]["tables"]
