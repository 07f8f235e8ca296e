import pytest

from occnet.lab.testbed.line import write_noise
from occnet.wire.keys import Key
from tests.system.helpers import MIB


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def sample(tmp_path):
    return write_noise(tmp_path / "sample", 4 * MIB)


@pytest.fixture
def key(tmp_path):
    Key.generate().save(tmp_path / "key")
    return tmp_path / "key"
