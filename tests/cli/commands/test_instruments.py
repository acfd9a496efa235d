import json


def printed(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_instruments_are_found_by_any_part_of_their_names(run, exchange):
    [found] = printed(run("instruments amber --json --status"))
    assert (found["isin_id"], found["partition"], found["status"]) == (4250, 1, "allowed")
    assert len(printed(run("instruments опцион --json"))) == 2
