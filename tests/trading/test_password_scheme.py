import pytest

from plaza2.cgate import Connection, Environment, InvalidArgumentError, Library, Publisher, Url
from plaza2.scheme import catalogue
from plaza2.sim.library.stand_in import StandIn
from plaza2.trading.password_scheme import password_scheme_url

FILE = "change_password_messages.ini"


def test_the_vendors_newest_file_is_preferred(tmp_path):
    library = str(tmp_path / "bin" / "cgate64.dll")
    assert str(catalogue.folder()) in password_scheme_url(library, None)
    (tmp_path / "SDK/scheme/SPECTRA110").mkdir(parents=True)
    versions = ("73", "812", "9.3", "99", "9.12", "100")
    for folder in (*(f"SDK/scheme/SPECTRA{version}" for version in versions), "scheme/latest"):
        path = tmp_path / folder / FILE
        path.parent.mkdir(parents=True)
        path.touch()
        assert password_scheme_url(library, None) == f"|FILE|{path}|change_password_message"


def test_the_library_takes_our_file_but_not_the_specifications_spelling(tmp_path):
    ours, lower = catalogue.folder() / FILE, tmp_path / FILE
    lower.write_bytes(ours.read_bytes().replace(b"=Code,", b"=code,").replace(b"=Message,", b"=message,"))
    with Environment(Library(StandIn(), "simulator")) as environment:
        connection = Connection(environment, "p2tcp://127.0.0.1:4001;app_name=a")
        Publisher(connection, Url("p2mqpwd", "FORTS_SRV", {"scheme": password_scheme_url("", ours)}))
        with pytest.raises(InvalidArgumentError):
            Publisher(connection, Url("p2mqpwd", "FORTS_SRV", {"scheme": password_scheme_url("", lower)}))
