import pytest

from occnet.daemon.net.addresses import Address, parse_address
from occnet.errors import UsageError


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("relay.example:9000", Address("relay.example", 9000)),
        ("10.0.0.2:9000@wwan0", Address("10.0.0.2", 9000, "wwan0")),
        ("[fd00::2]:9000@eth0.100", Address("fd00::2", 9000, "eth0.100")),
    ],
)
def test_an_address_is_written_as_it_was_read(text, address):
    assert parse_address(text, "--to") == address
    assert str(address) == text


@pytest.mark.parametrize("interface", ["", "a b", "a/b", "a,b", "\x1b[2J", "é", "x" * 16])
def test_what_cannot_name_an_interface_is_refused(interface):
    with pytest.raises(UsageError, match="HOST:PORT"):
        parse_address(f"10.0.0.2:9000@{interface}", "--to")
