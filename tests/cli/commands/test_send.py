import json

import pytest

LIMITS = "send ChangeClientMoney mode=12 --csv limits.csv"


def accepted(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    "content",
    [
        b"code,limit_money\n007,1500000.5\nA01,-20\n",
        "Лимиты на утро;\r\n\r\nCODE;Limit Money;\r\n007;1\xa0500\xa0000,50;\r\n;;\r\nA01;-20,00;\r\n".encode(
            "cp1251"
        ),
        'sep=,\ncode,limit_money\n"=""007""","1500000,5"\nA01, -20'.encode("utf-8-sig"),
        "code\tlimit_money\r\n007\t1500000,5\r\nA01\t-20\r\n".encode("utf-16"),
    ],
)
def test_a_spreadsheets_file_reads_like_a_clean_one(run, tmp_path, content):
    (tmp_path / "limits.csv").write_bytes(content)
    rows = [item["fields"] for item in accepted(run(f"{LIMITS} --dry-run --json"))]
    assert [(row["code"], row["limit_money"]) for row in rows] == [("007", "1500000.5"), ("A01", "-20")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("code;limit_money\nA01;1\nA02;1,250\n", "line 3: limit_money: 1,250 is ambiguous"),
        ("code;limit_money\nA01;1\n7;1\n", "write 007"),
        ("code,limit_money\nA01,1,5\n", "decimal comma"),
        ("code;limit_mony\nA01;1\n", "Did you mean limit_money"),
        ("code;limit_money\nA01\n", "it has 1 cells"),
        ("A01;1\ncode;limit_money\nA02;1\n", "above the header"),
        ("A01;1\n", "no header"),
        ('code;limit_money\n"A01;1\n', "quotes"),
    ],
)
def test_a_file_with_one_bad_row_sends_nothing(run, exchange, tmp_path, text, cause):
    (tmp_path / "limits.csv").write_text(text, "utf-8")
    result = run(f"{LIMITS} --yes")
    assert (result.exit_code, exchange.commands()) == (2, [])
    assert cause in result.stderr


def test_a_row_that_only_the_gateways_scheme_refuses_also_stops_the_whole_file(run, exchange, tmp_path):
    exchange.set_command_scheme(
        {"ChangeClientMoney": [("mode", "i4"), ("code", "c3"), ("limit_money", "c4")]}
    )
    (tmp_path / "limits.csv").write_text("code;limit_money\nA01;1\nA02;12345\n")
    result = run(f"{LIMITS} --yes")
    assert (result.exit_code, exchange.commands()) == (2, [])
    assert "limit_money" in result.stderr


def test_each_rows_outcome_is_reported_and_the_gravest_is_the_exit_code(run, exchange, tmp_path):
    (tmp_path / "limits.csv").write_text("code;limit_money\n" + "".join(f"{n:03};{n}\n" for n in range(40)))
    exchange.spoil_commands(["ok", "error_after"])
    result = run(f"{LIMITS} --yes --json")
    assert result.exit_code == 4
    outcomes = [(item["line"], item["outcome"]) for item in json.loads(result.stdout)]
    assert outcomes == [(line, "unknown" if line == 3 else "accepted") for line in range(2, 42)]
