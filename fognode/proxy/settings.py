"""The [proxy] table of node.toml. Whatever passes these checks is safe to write into a configuration."""

import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from protocol.errors import InputError

# A socket's whole path must fit in about 100 bytes.
LONGEST_DIRECTORY = 78

_ADDRESS = re.compile(
    r"(?:(?P<scheme>https?)://)?(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<host>\w[\w.-]{0,252}))(?::(?P<port>\d{1,5}))?/?",
    re.ASCII | re.IGNORECASE,
)

HostPort = Annotated[str, Meta(description='a host and port in quotes, such as "127.0.0.1:8000"')]
File = Annotated[str, Meta(min_length=1, description="a path in quotes")]
Timeout = Annotated[float, Meta(ge=1, le=86_400_000, description="milliseconds, such as 30000")]
UrlPath = Annotated[
    str, Meta(pattern=r"\A/[A-Za-z0-9._~/?=&-]{0,200}\Z", description='a plain path, such as "/healthz"')
]


class TlsTable(Struct, frozen=True, forbid_unknown_fields=True):
    certificate: File  # this site's certificate and key, in one PEM file
    ca: File


class ProxyTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """As the operator wrote it. See docs/proxy.md."""

    listen: HostPort
    service: HostPort
    cloud: HostPort
    peer_listen: HostPort | None = None
    directory: File = "haproxy"
    health_path: UrlPath = "/"
    timeout_ms: Timeout = 30_000
    health_timeout_ms: Timeout = 2_000
    cloud_ca: File | None = None
    tls: TlsTable | None = None


class Address(NamedTuple):
    host: str
    port: int
    https: bool = False

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_name(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return True
        return False


def parse_address(text: str, where: str, *, may_be_https: bool = False) -> Address:
    """Read host:port, or a URL with no path."""
    if match := _ADDRESS.fullmatch(text.strip()):
        scheme = (match["scheme"] or "").lower()
        port = int(match["port"] or {"http": 80, "https": 443}.get(scheme, 0))
        address = Address((match["v6"] or match["host"]).lower(), port, scheme == "https")
        if address.https and not may_be_https:
            raise InputError(
                f"{where} is {text!r}, but only the cloud may be an https address; give host:port"
            )
        if 0 < port < 65536 and not (match["v6"] and address.is_name) and _has_labels(address.host):
            return address
    raise InputError(f'{where} is {text[:80]!r}; give a host and port with no path, such as "127.0.0.1:8000"')


def _has_labels(host: str) -> bool:
    return all(0 < len(label) < 64 for label in host.removesuffix(".").split("."))


class PeerTls(NamedTuple):
    certificate: Path
    ca: Path


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """Where a site's proxy listens and whom it can reach. A change here needs HAProxy to be reloaded."""

    site: str
    listen: Address
    peer_listen: Address | None
    service: Address
    cloud: Address
    neighbours: dict[str, Address]
    directory: Path
    health_path: str
    timeout_ms: int
    health_timeout_ms: int
    cloud_ca: Path | None
    tls: PeerTls | None


def wiring_of(table: ProxyTable, site: str, neighbours: Mapping[str, str], file: Path) -> Wiring:
    """Check `table` and the neighbours' addresses. Relative paths start from the folder of `file`."""

    def path(key: str, text: str) -> Path:
        if not text.isprintable():
            raise InputError(f"{file}: proxy.{key} has a control character; remove it")
        return (file.parent / text).absolute()

    def existing(key: str, text: str) -> Path:
        if not path(key, text).is_file():
            raise InputError(f"{file}: proxy.{key} is {text!r}, which is not a file; give a PEM file")
        return path(key, text)

    def address(key: str, text: str) -> Address:
        return parse_address(text, f"{file}: proxy.{key}", may_be_https=key == "cloud")

    directory = path("directory", table.directory)
    if len(bytes(directory)) > LONGEST_DIRECTORY or re.search(r"[,$\x00-\x1f]", str(directory)):
        raise InputError(
            f"{file}: HAProxy cannot keep its sockets in {directory}; set proxy.directory to a path "
            f"of at most {LONGEST_DIRECTORY} bytes with no comma or $, such as /var/lib/fogward/haproxy"
        )
    tls = None
    if table.tls is not None:
        tls = PeerTls(existing("tls.certificate", table.tls.certificate), existing("tls.ca", table.tls.ca))
    wiring = Wiring(
        site=site,
        listen=address("listen", table.listen),
        peer_listen=None if table.peer_listen is None else address("peer_listen", table.peer_listen),
        service=address("service", table.service),
        cloud=address("cloud", table.cloud),
        neighbours={
            name: parse_address(text, f"{file}: the address of the link to {name}")
            for name, text in sorted(neighbours.items())
        },
        directory=directory,
        health_path=table.health_path,
        timeout_ms=round(table.timeout_ms),
        health_timeout_ms=round(table.health_timeout_ms),
        cloud_ca=None if table.cloud_ca is None else existing("cloud_ca", table.cloud_ca),
        tls=tls,
    )
    _refuse_loops(wiring, file)
    return wiring


def _refuse_loops(wiring: Wiring, file: Path) -> None:
    others = {"proxy.service": wiring.service, "proxy.cloud": wiring.cloud}
    others |= {f"the link to {name}": address for name, address in wiring.neighbours.items()}
    if wiring.peer_listen == wiring.listen:
        raise InputError(f"{file}: proxy.listen and proxy.peer_listen are the same; give each its own port")
    for own in filter(None, (wiring.listen, wiring.peer_listen)):
        hosts = {own.host}
        if own.host in ("0.0.0.0", "::", "127.0.0.1", "localhost"):
            hosts |= {"127.0.0.1", "localhost"}
        for what, address in others.items():
            if address.port == own.port and address.host in hosts:
                raise InputError(f"{file}: {what} is {address}, where this proxy listens; give another port")
