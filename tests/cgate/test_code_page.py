"""CGate gets text in the encoding that it reads, or does not get it."""

import os

import pytest

from plaza2.cgate import Connection, Environment, Library, Listener, Publisher, code_page
from plaza2.errors import InputError
from plaza2.sim.library.stand_in import StandIn
from tests.platforms import windows_only

URL = "p2tcp://127.0.0.1:4001;app_name=a"


class Keeping(StandIn):
    def cg_env_open(self, settings):
        self.settings = settings
        return super().cg_env_open(settings)


@pytest.fixture
def library():
    return Library(Keeping(), "simulator")


@pytest.fixture
def ini(tmp_path):
    path = tmp_path / "Иванов" / "cgate.ini"
    path.parent.mkdir()
    path.touch()
    return path


def test_a_path_is_given_in_the_code_page(library, ini, monkeypatch):
    monkeypatch.setattr(code_page, "ENCODING", "cp1251")
    with Environment(library, ini=ini):
        assert str(ini).encode("cp1251") in library.calls.settings


def test_a_path_outside_the_code_page_with_no_short_form_is_refused(library, ini, monkeypatch):
    monkeypatch.setattr(code_page, "ENCODING", "cp1252")
    monkeypatch.setattr(code_page, "_short_path", lambda name: name)
    with pytest.raises(InputError, match=r"ini file.*Иванов.*Latin letters"):
        Environment(library, ini=ini)


def test_a_value_outside_the_code_page_is_refused_unquoted(library, monkeypatch):
    monkeypatch.setattr(code_page, "ENCODING", "cp1252")
    with Environment(library) as environment:
        connection = Connection(environment, URL)
        for key, use in {
            "key": lambda: Environment(library, key="тайна"),
            "local_pass": lambda: Connection(environment, f"{URL};local_pass=тайна"),
            "scheme": lambda: Listener(connection, "p2repl://A;scheme=|FILE|тайна.ini|a", print),
            "name": lambda: Publisher(connection, "p2mq://A;name=тайна"),
            "replstate": lambda: Listener(connection, "p2repl://A", print).open({"replstate": "тайна"}),
        }.items():
            with pytest.raises(InputError, match=f"setting {key} has a character") as caught:
                use()
            assert "тайна" not in str(caught.value)
            assert caught.value.__context__ is None


@windows_only
def test_windows_puts_no_look_alike_in_place_of_a_character():
    if "\N{INFINITY}".encode("mbcs", "replace") != b"8":
        pytest.skip("this code page has no look-alike for the sample")
    with pytest.raises(InputError):
        code_page.encode_settings({"ini": "\N{INFINITY}"})


@windows_only
def test_windows_names_the_same_file_in_the_code_page_or_refuses(ini):
    try:
        name = code_page.readable_path(ini, "the file")
    except InputError:
        pytest.skip("this volume keeps no short names")
    assert os.path.samefile(name.encode("mbcs").decode("mbcs"), ini)
