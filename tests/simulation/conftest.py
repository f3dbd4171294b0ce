import pytest

from tests.support.system import System


@pytest.fixture
def system(tmp_path):
    instance = System(tmp_path)
    yield instance
    instance.halt()
