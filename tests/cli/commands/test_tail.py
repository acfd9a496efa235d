import json

from tests.mirror import TRADE


def test_tail_prints_rows_as_json_lines(run, exchange):
    lines = [
        json.loads(line) for line in run("tail trade --table user_deal --until-online").stdout.splitlines()
    ]
    expected = [
        ("user_deal", row["id_deal"], f"{row['price']:f}") for row in exchange.rows(TRADE, "user_deal")
    ]
    assert [(line["table"], line["id_deal"], line["price"]) for line in lines] == expected
