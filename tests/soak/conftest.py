import pytest

from tests.platforms import WINDOWS
from tests.soak.bench import Bench


@pytest.fixture
def bench(tmp_path):
    if WINDOWS:
        pytest.skip("the soak needs POSIX signals and the C relay")
    with Bench(tmp_path) as made:
        yield made
