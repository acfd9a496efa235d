"""CGate logs a connection string that it rejects, so none with a password may be rejected."""

import pickle
import traceback

import pytest

from plaza2 import Gateway, Session
from plaza2.cgate import CGateError, Connection, Environment, InvalidArgumentError, Library, Url
from plaza2.cgate.connection_string import check_connection
from plaza2.errors import InputError
from plaza2.sim.library.stand_in import StandIn

SECRET = "hunter2"
GOOD = "p2tcp://127.0.0.1:4001;app_name=a"
PASSWORD = f";local_pass={SECRET}"


class Logging(StandIn):
    def __init__(self):
        super().__init__()
        self.seen, self.rejected = [], []

    def cg_conn_new(self, settings, out):
        self.seen.append(settings.decode())
        if result := super().cg_conn_new(settings, out):
            self.rejected.append(settings.decode())
        return result


@pytest.fixture
def environment():
    with Environment(Library(Logging(), "simulator")) as environment:
        yield environment


def poll_once(environment, *urls):
    with Session(Gateway(environment.library, urls)) as session:
        session.poll(0)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (f"tcp://127.0.0.1:4001;app_name=a{PASSWORD}", "type"),
        (f"p2tcp://:4001;app_name=a{PASSWORD}", "host"),
        (f"p2tcp://127.0.0.1;app_name=a{PASSWORD}", "port"),
        (f"p2tcp://me:{SECRET};app_name=a{PASSWORD}", "port"),
        (f"p2tcp://127.0.0.1:65536;app_name=a{PASSWORD}", "1 to 65535"),
        (f"p2tcp://127.0.0.1:4001;app_name={PASSWORD}", "app_name"),
        (f"{GOOD};timeout=5s{PASSWORD}", "timeout must be a whole number"),
        (f"{GOOD};lrpcq_buf=-1{PASSWORD}", "lrpcq_buf"),
        (f"{GOOD};name=a;Name=b{PASSWORD}", "more than once"),
        *((f"{GOOD};{key}={SECRET}", "misspelt") for key in ("LOCAL_PASS", "local_pas", "password", "key")),
        (f"{GOOD},local_pass={SECRET}", "misplaced"),
    ],
)
def test_a_mistake_is_named_before_the_library_sees_it(environment, url, cause):
    for use in (lambda: Connection(environment, url), lambda: poll_once(environment, GOOD, url)):
        with pytest.raises(InputError, match=cause) as caught:
            use()
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(caught.value)
        assert isinstance(pickle.loads(pickle.dumps(caught.value)), InvalidArgumentError)
    assert environment.calls.seen == []


@pytest.mark.parametrize("url", [f"{GOOD};name=taken", "p2tcp://router.invalid:4001;app_name=a"])
def test_what_only_the_library_can_reject_is_rejected_without_the_password(environment, url):
    Connection(environment, f"{GOOD};name=taken{PASSWORD}")
    with pytest.raises(CGateError):
        Connection(environment, url + PASSWORD)
    assert environment.calls.rejected == [f"{url};local_pass=xxxxxxx"]


@pytest.mark.parametrize("slip", [";localpass=", ";local_psas=", " local_pass="])
def test_a_misspelt_password_is_hidden_too(slip):
    assert SECRET not in str(Url.parse(GOOD + slip + SECRET))


def test_unknown_settings_and_every_kind_of_host_pass():
    urls = ["p2lrpcq://[::1]:4001;local_timeout=500;future=1", "p2tcp://router-1.example:65535;timeout=0"]
    for router in Gateway(connect=urls, router_password="a password=b").routers():
        check_connection(router)
        assert router.reveal().rstrip('"').endswith("a password=b")
