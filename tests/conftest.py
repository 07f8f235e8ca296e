import pytest


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="run the statistical tests at full length")


def pytest_configure(config):
    if config.getoption("--soak"):
        config.option.markexpr = config.option.markexpr.removesuffix(" and not long")
        config.option.timeout = 0


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "only_in_soak" in item.fixturenames:
            item.add_marker("long")


@pytest.fixture
def soak(request):
    return request.config.getoption("--soak")


@pytest.fixture
def only_in_soak():
    """The same as the mark `long`."""


@pytest.fixture(autouse=True)
def _private_state(tmp_path_factory, monkeypatch):
    """Keyed receivers keep a journal, which must not land in the home of whoever runs the tests."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
