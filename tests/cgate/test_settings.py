"""No value adds a setting, and no secret is shown."""

import subprocess
import sys
import traceback

import pytest
from hypothesis import given, strategies as st

from plaza2.cgate import Connection, Environment, Url
from plaza2.cgate.settings import format_settings, parse_settings
from plaza2.errors import InputError, Plaza2Error

SECRET = "hunter2"


@given(st.text(st.sampled_from('ab=; "\\\n\0я|')))
def test_a_value_comes_back_whole_or_is_refused(value):
    settings = {"first": value, "last": "1"}
    if set(value) & set('"\n\0'):
        with pytest.raises(InputError, match="setting first"):
            format_settings(settings)
    else:
        assert parse_settings(format_settings(settings)) == settings


def test_a_semicolon_is_quoted_and_none_is_left_out():
    assert format_settings({"a": "x;b=1", "c": None, "rev.deal": 0}) == 'a="x;b=1";rev.deal=0'


@pytest.mark.parametrize("key", ["", "a;b", "a=b", "a b", "rev.deal\n", "rev.a=1;mode"])
def test_a_key_cannot_add_a_setting(key):
    with pytest.raises(InputError, match="cannot be the name"):
        format_settings({key: 1})


@pytest.mark.parametrize(
    ("kind", "target"), [("p2repl", "A;tables=b"), ("p2repl", "A;"), ("p2repl", "A\n"), ("a://b;c=", "")]
)
def test_an_address_cannot_add_a_setting(kind, target):
    with pytest.raises(InputError, match="address"):
        Url(kind, target)


def test_defaults_fill_only_what_is_missing():
    url = Url.parse(" p2tcp://127.0.0.1:4001;app_name=mine; ").with_defaults(app_name="ours", timeout=5)
    assert url.reveal() == "p2tcp://127.0.0.1:4001;app_name=mine;timeout=5"


@pytest.mark.parametrize("key", ["local_pass", "LOCAL_PASS", "key", "password"])
def test_an_address_prints_without_its_secret(key):
    url = Url.parse(f'p2tcp://127.0.0.1:4001;{key}="a;{SECRET}";app_name=a')
    assert str(url) == f"p2tcp://127.0.0.1:4001;{key}=***;app_name=a"
    assert SECRET not in repr(url)
    assert SECRET in url.reveal()


def test_the_library_gets_the_secret(environment, server):
    Connection(environment, f"{server.url};local_pass={SECRET}").open()
    assert server.accept().hello.endswith(f";local_pass={SECRET}")


def use_destroyed(environment, url):
    with Connection(environment, f"{url};local_pass={SECRET}") as connection:
        pass
    connection.open()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda environment, url: Connection(environment, f"{url};local_pass={SECRET};local_pass={SECRET}"),
        lambda environment, url: Connection(environment, f"{url};local_pass=a;{SECRET}"),
        lambda environment, url: Connection(environment, f'{url};local_pass="{SECRET}'),
        lambda environment, url: Connection(environment, f"{url};local_pass={SECRET}\0a"),
        lambda environment, url: Connection(environment, url.replace("//", f"//me:{SECRET}@")),
        lambda environment, url: Connection(environment, f"p2tcp://127.0.0.1;local_pass={SECRET}"),
        lambda environment, url: Environment(environment.library, key=SECRET),
        lambda environment, url: Environment(environment.library, key=f'{SECRET}"'),
        use_destroyed,
    ],
)
def test_no_error_shows_a_secret(environment, server, mistake):
    with pytest.raises(Plaza2Error) as caught:
        mistake(environment, server.url)
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(caught.value)


def test_two_processes_with_one_process_id_have_different_names_at_the_router():
    code = (
        "import os, plaza2; os.getpid = lambda: 1; print(plaza2.Gateway().routers()[0].settings['app_name'])"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2))
    assert first.startswith("plaza2_1_")
    assert first != second
