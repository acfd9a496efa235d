import re
from xml.etree import ElementTree

from tests.manual.page import ROOT


def test_the_demos_picture_loads_nothing_and_shows_no_path():
    picture = (ROOT / "docs/demo.svg").read_text("utf-8")
    assert re.findall(r"\w+://[^\"]*", picture) == ["http://www.w3.org/2000/svg"]
    shown = "".join(ElementTree.fromstring(picture).itertext()).replace("\xa0", " ")
    assert "agree with the clearing" in shown
    assert "/" not in shown
