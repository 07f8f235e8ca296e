"""Machines whose OpenSSL is set to FIPS, and has no provider for that."""

import pytest

from occnet.wire.keys import Key

HEADING = "openssl_conf = init\n[init]\nalg_section = algorithms\n"
ONLY_FIPS = "[algorithms]\ndefault_properties = fips=yes\n"
PROVIDERS = "providers = providers\n[providers]\nfips = on\nbase = on\n[on]\nactivate = 1\n"
LISTEN = ("--listen", "127.0.0.1:0")


@pytest.fixture
def fips(tmp_path, request):
    (tmp_path / "openssl.cnf").write_text(HEADING + getattr(request, "param", "") + ONLY_FIPS)
    return {"OPENSSL_CONF": str(tmp_path / "openssl.cnf")}


@pytest.mark.parametrize(
    ("command", "fips"), [("send", ""), ("relay", ""), ("recv", PROVIDERS)], indirect=["fips"], ids=range(3)
)
def test_a_keyed_daemon_says_what_is_wrong_before_it_starts(occnet, fips, file, silent, tmp_path, command):
    Key.generate().save(tmp_path / "key")
    words = {
        "send": (file, "--to", silent),
        "relay": (*LISTEN, "--to", silent),
        "recv": (*LISTEN, "--discard"),
    }
    daemon = occnet(command, *words[command], "--key=key", env=fips)
    assert daemon.status == 2
    assert "openssl.cnf ask for FIPS without a FIPS provider?" in daemon.messages[-1]


def test_without_keys_nothing_needs_openssl(occnet, fips, file):
    assert occnet("send", file, "--to", occnet.recv(env=fips).address, env=fips).status == 0
