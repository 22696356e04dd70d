from pathlib import Path

import pytest

from fognode.proxy.settings import Address, ProxyTable, parse_address, wiring_of
from protocol.errors import InputError
from protocol.validation import validated

TABLE = {"listen": "0.0.0.0:8000", "service": "127.0.0.1:9000", "cloud": "https://cloud.example"}


def wire(neighbour="docks.example:8001", **changes):
    return wiring_of(
        validated(TABLE | changes, ProxyTable), "a", {"docks": neighbour}, Path("/etc/a/node.toml")
    )


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("127.0.0.1:80", Address("127.0.0.1", 80)),
        (" HTTP://Docks_1.example/ ", Address("docks_1.example", 80)),
        ("https://cloud.example", Address("cloud.example", 443, https=True)),
        ("[::1]:8001", Address("::1", 8001)),
    ],
)
def test_addresses_as_people_write_them(text, address):
    assert parse_address(text, "here", may_be_https=True) == address


@pytest.mark.parametrize(
    "text",
    [
        "docks",
        "a:0",
        "a:65536",
        "a..b:1",
        "[zz]:1",
        "[1]:1",
        "a:1/path",
        "https://a",
        "unix@/run/x:1",
        "$HOME:1",
    ]
    + [f"a:1{end}backup" for end in (" ", "\n", ";", ",", "#")],
)
def test_anything_else_is_refused_by_name(text):
    with pytest.raises(InputError, match="the address of the link to docks"):
        wire(text)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"health_path": "/ok\n"}, "health_path"),
        ({"health_path": "/%[env(HOME)]"}, "health_path"),
        ({"directory": "a\nb"}, "control character"),
        ({"directory": "a,b"}, "proxy.directory"),
        ({"directory": "x" * 90}, "at most 78 bytes"),
        ({"service": "localhost:8000"}, "where this proxy listens"),
        ({"peer_listen": "0.0.0.0:8000"}, "its own port"),
        ({"tls": {"certificate": "a.pem", "ca": "ca.pem"}}, "not a file"),
    ],
)
def test_a_bad_table_says_what_to_do(changes, message):
    with pytest.raises(InputError, match=message):
        wire(**changes)


def test_the_directory_is_beside_the_file():
    assert wire().directory == Path("/etc/a/haproxy")
