from tests.system.conftest import key, out  # noqa: F401
