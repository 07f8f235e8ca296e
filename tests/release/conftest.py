import pytest

from tests.cli.conftest import no_settings_from_outside  # noqa: F401
from tests.cli.processes import ROOT
from tests.release.nodes import FIXTURES, Version, noise
from tools.releases import RELEASES, NoHistoryError, install


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    """Each release's name in turn, unless the test is marked with `only`."""
    return request.param


@pytest.fixture(scope="module")
def installed(release):
    try:
        return install(release)
    except NoHistoryError as error:
        pytest.skip(str(error))


@pytest.fixture
def stored(release):
    return FIXTURES / release


@pytest.fixture
def old(installed, tmp_path):
    version = Version(tmp_path / "old", installed)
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
