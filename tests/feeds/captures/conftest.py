import pytest

from tests.feeds.captures import forms


@pytest.fixture
def read(tmp_path):
    def read_bytes(data):
        (tmp_path / "c").write_bytes(data)
        return forms.read(tmp_path / "c")

    return read_bytes
