import pytest

from tests.cli.conftest import no_settings_from_outside  # noqa: F401
from tests.cli.processes import ROOT
from tests.release.installation import NoHistoryError, install
from tests.release.nodes import Version, noise


@pytest.fixture(scope="session")
def release():
    try:
        return install()
    except NoHistoryError as error:
        pytest.skip(str(error))


@pytest.fixture
def old(release, tmp_path):
    version = Version(tmp_path / "old", release)
    yield version
    version.end()


@pytest.fixture
def new(tmp_path):
    version = Version(tmp_path / "new", ROOT)
    yield version
    version.end()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "file").write_bytes(noise(300_000))
    return tmp_path / "file"
