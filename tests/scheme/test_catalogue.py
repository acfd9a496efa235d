import json
import subprocess
import sys
from pathlib import Path

import pytest

from plaza2.errors import InputError
from plaza2.scheme import catalogue, enums
from plaza2.scheme.records import Record, pack

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def facts(shared):
    return json.loads((shared / "facts/plaza2-9.0.json").read_bytes())


def test_the_schemes_folder_is_what_the_generator_writes(shared, tmp_path):
    command = [ROOT / "tools/build_schemes.py", shared / "facts/plaza2-9.0.json", "--out", tmp_path]
    subprocess.run([sys.executable, *command], check=True)
    ours = {path.name: path.read_bytes() for path in (ROOT / "schemes").iterdir()}
    assert ours == {path.name: path.read_bytes() for path in tmp_path.iterdir()}


def test_streams_have_the_fields_and_traits_of_the_specification(facts):
    assert list(catalogue.STREAMS) == [stream["name"] for stream in facts["streams"]]
    for stream in facts["streams"]:
        name = stream["name"] + "_MATCH12"
        assert catalogue.is_partitioned(name) == stream["per_matching"]
        assert catalogue.reloads_from_zero(name) == (stream["recovery"] == "reopen_from_zero")
        assert stream["tables"] == [
            {"name": table.name, "fields": [{"name": f.name, "type": f.type.name} for f in table.fields]}
            for table in catalogue.stream_scheme(name)
        ]


def test_commands_have_the_ids_replies_and_defaults_of_the_specification(facts):
    assert list(catalogue.COMMANDS) == [command["name"] for command in facts["commands"]]
    for command in facts["commands"]:
        name, reply = command["name"], command["reply_msgid"]
        scheme = catalogue.password_scheme() if name == "ChangePassword" else catalogue.command_scheme()
        message = scheme.by_name[name.lower()]
        assert (name in catalogue.TRADING_COMMANDS, message.id) == (command["trading"], command["msgid"])
        assert message.hints == {"request": "1"} | ({"replies": f"{reply},99,100"} if reply else {})
        if reply:
            answer = scheme.by_name["changepasswordreply" if reply == 169 else f"forts_msg{reply}"]
            assert (answer.id, answer.hints) == (reply, {"reply": "1"})
        record = Record(message, pack(message, {}))
        for field in command["fields"]:
            assert field["default"] in (None, record[field["name"]]), (name, field)
    assert "changepassword" not in catalogue.command_scheme().by_name


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("trade", "FORTS_TRADE_REPL"),
        ("TRADE_REPL", "FORTS_TRADE_REPL"),
        (" forts_trade_repl ", "FORTS_TRADE_REPL"),
        ("forts_trade", "FORTS_TRADE_REPL"),
        ("trade_match1", "FORTS_TRADE_REPL_MATCH1"),
        ("moex_rates", "MOEX_RATES_REPL"),
        ("index", "RTS_INDEX_REPL"),
        ("forts_new_repl_match2", "FORTS_NEW_REPL_MATCH2"),
    ],
)
def test_a_stream_may_be_typed_short_and_in_any_case(typed, name):
    assert catalogue.resolve_stream(typed) == name


@pytest.mark.parametrize(
    "typed", ["", "_REPL", "X_REPL;mode=online", "X_REPL\n_MATCH1", "poſ", "X_REPL_MATCH"]
)
def test_what_is_not_a_stream_name_is_refused(typed):
    with pytest.raises(InputError, match="not a known stream"):
        catalogue.resolve_stream(typed)


def test_a_slip_is_answered_with_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean FORTS_TRADE_REPL_MATCH1"):
        catalogue.resolve_stream("trades_match1")
    with pytest.raises(InputError, match="Did you mean FORTS_ORDLOG_REPL"):
        catalogue.stream_scheme("FORTS_ORDLG_REPL")
    assert catalogue.nearest_stream("FORTS_WEATHER_REPL") is None


def test_a_stream_outside_the_catalogue_resumes():
    assert not catalogue.reloads_from_zero("FORTS_NEW_REPL")


def test_status_has_every_flag_of_the_specification(facts):
    ours = {flag.name.replace("_", ""): flag.value for flag in enums.Status}
    assert ours == {flag["name"].upper(): flag["value"] for flag in facts["flags"]}


def test_status_keeps_bits_that_have_no_name():
    assert enums.Status(0x41) == 0x41
    assert enums.Status(1 - 2**63) == 2**63 + 1
    assert enums.Status.AUCTION in enums.Status(0x41)


def test_enums_have_the_values_of_the_specification(facts):
    renamed = {"dir": "Side", "sys_event_type": "SysEvent"}
    for key, members in facts["enums"].items():
        ours = getattr(enums, renamed.get(key, key.title().replace("_", "")))
        ours = sorted(catalogue.events("9.0")) if ours is enums.SysEvent else list(ours)
        assert ours == [member["value"] for member in members]
    for event in facts["enums"]["sys_event_type"]:
        assert enums.SysEvent(event["value"]).name == event["name"].upper()
    for state in facts["enums"]["group_state"]:
        assert enums.GroupState(state["value"]).strictness == state["strictness"]


def test_every_table_that_is_archived_by_default_exists_and_has_its_key():
    archived = [
        (name, table) for name in catalogue.STREAMS for table in catalogue.stream_facts(name).archived
    ]
    assert len(archived) == 4
    for name, table in archived:
        fields = catalogue.stream_scheme(name).by_name[table].by_name
        assert set(catalogue.table_facts(table).key.fields) <= set(fields)


def test_an_event_is_awaited_only_in_the_streams_that_carry_it():
    assert catalogue.usual_streams(enums.SysEvent.CLEARING_DATA_READY) == ["FORTS_CLR_REPL"]
    auction = enums.SysEvent.DISCRETE_AUCTION_ADD_ORDER_STARTED
    assert catalogue.usual_streams(auction) == ["FORTS_TRADE_REPL", "FORTS_REFDATA_REPL"]
    assert catalogue.carries("FORTS_DEALS_REPL_MATCH2", auction)
    assert catalogue.carries("FORTS_NEW_REPL", auction)
