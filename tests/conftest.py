import pytest


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="run the statistical tests at full length")


@pytest.fixture
def soak(request):
    return request.config.getoption("--soak")


@pytest.fixture
def only_in_soak(soak):
    if not soak:
        pytest.skip("takes long; give --soak")


@pytest.fixture(autouse=True)
def _private_state(tmp_path_factory, monkeypatch):
    """Keyed receivers keep a journal, which must not land in the home of whoever runs the tests."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
