import json

from plaza2.trading.codes import meaning


def test_each_of_the_296_codes_has_an_english_meaning_and_others_work_too(shared):
    codes = [
        item["code"]
        for item in json.loads((shared / "facts/plaza2-9.0.json").read_text("utf-8"))["return_codes"]
    ]
    assert len(codes) == 296
    assert "does not list" in meaning(4181)
    assert all(meaning(code).isascii() and meaning(code) != meaning(4181) for code in codes)
