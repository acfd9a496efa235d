"""What the exchange's return codes mean, in our own words."""

from functools import cache
from pathlib import Path


@cache
def _meanings() -> dict[int, str]:
    lines = Path(__file__).with_name("codes.tsv").read_text(encoding="utf-8").splitlines()
    return {int(code): text for code, text in (line.split("\t") for line in lines)}


def meaning(code: int) -> str:
    return _meanings().get(code, "A code that SPECTRA 9.0 does not list")
