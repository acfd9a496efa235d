import json

import pandas

EXPORT = "feed export --protocol simba --to days simba-sample.pcap"


def test_it_reports_each_tables_rows_and_what_was_already_there(run):
    run("feed sample --protocol simba")
    first, again = run(f"{EXPORT} --by-date --json"), run(f"{EXPORT} --by-date")
    rows = json.loads(first.stdout)["rows"]
    assert rows == {name: len(pandas.read_parquet(f"days/{name}")) for name in rows}
    assert (again.exit_code, again.stdout.split()[:2]) == (0, ["table", "rows"])
    assert f"0 rows were added, and {sum(rows.values())} were already there" in again.stderr
    assert run(EXPORT).exit_code == 2
