"""The [proxy] table of node.toml. Whatever passes these checks is safe to write into a configuration."""

import ipaddress
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from fognode.config.addresses import Address, is_plain_path, parse_address
from fognode.config.cloud import NOT_LET_IN, CloudKey, cloud_key, split_path
from fognode.config.matching import Match
from fognode.config.sessions import Carrier, Carriers, carriers
from fognode.model.demand import Deadline, Demand
from fognode.model.measurements import Destination, Label, Tier
from protocol.errors import InputError
from protocol.names import DEFAULT

LONGEST_DIRECTORY = 78  # bytes, since it holds sockets
MOST_REPLICAS, MOST_TRUSTED = 256, 1024
HEALTH_PATH = "/.fogward/health"  # on peer_listen
STANDARD_OUTPUT = Path("-")  # as an access log

# Any answer shows that a service is alive, bar those that say it is not. A stated path is taken to be a real
# health check, so there a 500 fails too.
ALIVE = (range(100, 502), range(505, 600))
HEALTHY = (range(100, 500), range(501, 502))

_EVERYTHING = Match()

Protocol = Literal["http", "h2", "grpc"]
HostPort = Annotated[str, Meta(description='a host and port in quotes, such as "127.0.0.1:8000"')]
File = Annotated[str, Meta(min_length=1, description="a path in quotes")]
Timeout = Annotated[float, Meta(ge=1, le=86_400_000, description="milliseconds, such as 30000")]
UrlPath = Annotated[
    str, Meta(pattern=r"\A/[A-Za-z0-9._~/?=&-]{0,200}\Z", description='a plain path, such as "/healthz"')
]
Authority = Annotated[
    str,
    Meta(
        pattern=r"(?a)\A\w[\w-]{0,62}(\.[\w-]{1,63}){0,20}(:\d{1,5})?\Z",
        description='a host name with no scheme or path, such as "api.example.com"',
    ),
]
Statuses = Annotated[str, Meta(description='statuses, such as 200 or "200-299,401"')]
Networks = Annotated[
    tuple[str, ...], Meta(max_length=MOST_TRUSTED, description='a list of networks, such as ["10.0.0.0/8"]')
]
Replicas = Annotated[tuple[HostPort, ...], Meta(max_length=MOST_REPLICAS)]


class TlsTable(Struct, frozen=True, forbid_unknown_fields=True):
    certificate: File  # this site's certificate and key, in one PEM file
    ca: File


class ProxyTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """As the operator wrote it. See docs/configuration.md."""

    listen: HostPort
    service: HostPort | Replicas | None = None
    cloud: HostPort | None = None
    peer_listen: HostPort | None = None
    protocol: Protocol = "http"
    directory: File = "haproxy"
    health_path: UrlPath | None = None
    health_status: Statuses | int | tuple[int, ...] | None = None
    timeout_ms: Timeout = 30_000
    deadline_ms: Deadline | None = None
    health_timeout_ms: Timeout = 2_000
    certificate: File | None = None
    trusted_proxies: Networks = ()
    service_ca: File | None = None
    cloud_ca: File | None = None
    cloud_host: Authority | None = None
    cloud_key_file: File | None = None
    cloud_key_header: str | None = None
    sessions: Carriers = ("header:Mcp-Session-Id",)
    tls: TlsTable | None = None
    access_log: File | None = None
    served_by: bool = True
    mode: Literal["route", "observe"] = "route"


class PeerTls(NamedTuple):
    certificate: Path
    ca: Path


class Pool(NamedTuple):
    """A site's own service, or the cloud."""

    key: str  # of [proxy]
    addresses: tuple[Address, ...]
    ca: Path | None  # None for the system's authorities
    host: str | None = None  # the Host that it is sent, in place of the user's
    path: str = ""  # put before each request's
    credential: CloudKey | None = None

    @property
    def changes_requests(self) -> bool:
        return bool(self.path or self.credential)

    def server_name(self, address: Address) -> str:
        """The name that its certificate must have."""
        return address.host if self.host in (None, address.authority) else self.authority.partition(":")[0]

    @property
    def authority(self) -> str:
        return self.host or self.addresses[0].authority


class CheckSettings(NamedTuple):
    path: str
    statuses: tuple[range, ...]  # that pass
    timeout_ms: int
    are_stated: bool = False  # the statuses


@dataclass(frozen=True, kw_only=True)
class ProxiedService:
    name: str
    match: Match
    classes: tuple[tuple[Match, Demand], ...]  # the last takes every request that is left
    server: Pool | None
    cloud: Pool | None
    protocol: Protocol
    health: CheckSettings
    timeout_ms: int
    sessions: tuple[Carrier, ...] = ()

    @property
    def labels(self) -> list[Label]:
        return [Label(self.name, demand.name) for _, demand in self.classes]

    @property
    def pools(self) -> dict[Tier, Pool]:
        return {tier: pool for tier, pool in ((Tier.LOCAL, self.server), (Tier.CLOUD, self.cloud)) if pool}

    def passing(self, pool: Pool) -> tuple[range, ...]:
        """The statuses that pass its health check. A 401 that is usual without a key is a fault with one."""
        if pool.credential is None:
            return self.health.statuses
        parts = (
            range(100, NOT_LET_IN[0]),
            range(NOT_LET_IN[0] + 1, NOT_LET_IN[1]),
            range(NOT_LET_IN[1] + 1, 600),
        )
        stated = (*self.health.statuses, range(200, 300))
        shared = (range(max(a.start, b.start), min(a.stop, b.stop)) for a in stated for b in parts)
        return tuple(filter(None, shared))


@dataclass(frozen=True, kw_only=True)
class StaticConfig:
    """Where a site's proxy listens and whom it can reach. A change here needs HAProxy to be reloaded."""

    id: str
    listen: Address
    peer_listen: Address | None
    neighbours: dict[str, Address]
    senders: tuple[str, ...]  # the sites whose requests it takes
    directory: Path
    certificate: Path | None
    trusted_proxies: tuple[str, ...]
    tls: PeerTls | None
    access_log: Path | None
    # A file with [[services]] has a gateway that sorts requests among them. Any other saves that hop.
    gateway_timeout_ms: int | None
    services: tuple[ProxiedService, ...] = ()
    names_server: bool = True  # in each answer to a user
    is_sealed: bool = False

    @property
    def labels(self) -> list[Label]:
        return [label for own in self.services for label in own.labels]

    @property
    def labels_with_deadline(self) -> list[Label]:
        return [Label(own.name, it.name) for own in self.services for _, it in own.classes if it.deadline_ms]

    @property
    def tls_files(self) -> dict[str, Path]:
        """By their keys."""
        found = {"certificate": self.certificate}
        if self.tls is not None:
            found |= {"tls.certificate": self.tls.certificate, "tls.ca": self.tls.ca}
        for own in self.services:
            whose = f" of {own.name!r}" if self.gateway_timeout_ms else ""
            found |= {f"{pool.key}_ca{whose}": pool.ca for pool in own.pools.values()}
        return {key: path for key, path in found.items() if path is not None}

    @property
    def cloud_keys(self) -> list[CloudKey]:
        return [own.cloud.credential for own in self.services if own.cloud and own.cloud.credential]

    @property
    def watched_files(self) -> list[Path]:
        """HAProxy is reloaded when one of them changes."""
        return [*self.tls_files.values(), *(key.file for key in self.cloud_keys)]

    def destinations(self, service: ProxiedService) -> dict[Destination, tuple[Address, ...]]:
        found: dict[Destination, tuple[Address, ...]] = {
            to: pool.addresses for to, pool in service.pools.items()
        }
        found.update((name, (address,)) for name, address in self.neighbours.items())
        return found


def static_config(
    table: ProxyTable,
    site: str,
    neighbours: Mapping[str, str],
    file: Path,
    senders: Sequence[str] = (),
    has_gateway: bool = False,
) -> StaticConfig:
    """With no services yet. Relative paths start from the folder of `file`."""
    directory, peer_listen, tls = _path("directory", table.directory, file), table.peer_listen, table.tls
    if not is_plain_path(str(directory), LONGEST_DIRECTORY):
        raise InputError(
            f"{file}: HAProxy cannot keep its sockets in {directory}; set proxy.directory to a path "
            f"of at most {LONGEST_DIRECTORY} bytes with no comma or $, such as /var/lib/fogward/haproxy"
        )
    static = StaticConfig(
        id=site,
        listen=parse_address(table.listen, f"{file}: proxy.listen"),
        peer_listen=None if peer_listen is None else parse_address(peer_listen, f"{file}: proxy.peer_listen"),
        neighbours={
            name: parse_address(text, f"{file}: the address of the link to {name}")
            for name, text in sorted(neighbours.items())
        },
        senders=tuple(sorted(senders)),
        directory=directory,
        certificate=None if table.certificate is None else _pem("certificate", table.certificate, file),
        trusted_proxies=tuple(_network(text, file) for text in table.trusted_proxies),
        tls=None
        if tls is None
        else PeerTls(_pem("tls.certificate", tls.certificate, file), _pem("tls.ca", tls.ca, file)),
        access_log=None if table.access_log is None else _log_file(table.access_log, file),
        gateway_timeout_ms=round(table.timeout_ms) if has_gateway else None,
        names_server=table.served_by,
    )
    if static.peer_listen == static.listen:
        raise InputError(f"{file}: proxy.listen and proxy.peer_listen are the same; give each its own port")
    for name, address in static.neighbours.items():
        _refuse_loop(static, f"{file}: the link to {name}", address)
    return static


def with_service(
    static: StaticConfig,
    table: ProxyTable,
    file: Path,
    name: str = DEFAULT,
    match: Match = _EVERYTHING,
    classes: Sequence[tuple[Match, Demand]] = (),
) -> StaticConfig:
    def pool(key: str, given: str | tuple[str, ...] | None, ca: str | None, host: str | None) -> Pool | None:
        texts, where = [given] if isinstance(given, str) else given or (), f"{file}: proxy.{key}"
        addresses = [parse_address(text, where, may_be_https=True, may_be_unix=True) for text in texts]
        for address in addresses:
            _refuse_loop(static, where, address)
        authority = None if ca is None else _pem(f"{key}_ca", ca, file)
        return Pool(key, tuple(dict.fromkeys(addresses)), authority, host) if addresses else None

    url, path = split_path(table.cloud, f"{file}: proxy.cloud") if table.cloud else (table.cloud, "")
    if path and table.protocol == "grpc":
        raise InputError(f"{file}: proxy.cloud has a path, which a gRPC call cannot be given; leave it out")
    if cloud := pool("cloud", url, table.cloud_ca, table.cloud_host):
        cloud = cloud._replace(
            path=path, credential=cloud_key(table.cloud_key_file, table.cloud_key_header, file)
        )
        if cloud.changes_requests:  # it is someone else's, and does not know the user's name for the site
            cloud = cloud._replace(host=cloud.authority)
    elif table.cloud_key_file and not static.gateway_timeout_ms:
        raise InputError(f"{file}: proxy.cloud_key_file has no cloud to be sent to; give cloud too")
    everyone = Demand(arrival_rate=0.0, cloud=table.cloud is not None, deadline_ms=table.deadline_ms)
    service = ProxiedService(
        name=name,
        match=match,
        classes=tuple(classes or [(_EVERYTHING, everyone)]),
        server=pool("service", table.service, table.service_ca, None),
        cloud=cloud,
        protocol=table.protocol,
        health=CheckSettings(
            table.health_path or "/",
            _statuses(table, file),
            round(table.health_timeout_ms),
            table.health_status is not None,
        ),
        timeout_ms=round(table.timeout_ms),
        sessions=carriers(table.sessions, f"{file}: proxy.sessions"),
    )
    return replace(static, services=(*static.services, service))


def _path(key: str, text: str, file: Path) -> Path:
    if not text.isprintable():
        raise InputError(f"{file}: proxy.{key} has a control character; remove it")
    return (file.parent / text).absolute()


def _pem(key: str, text: str, file: Path) -> Path:
    if not (path := _path(key, text, file)).is_file():
        raise InputError(f"{file}: proxy.{key} is {text!r}, which is not a file; give a PEM file")
    return path


def _log_file(text: str, file: Path) -> Path:
    if text == "-":
        return STANDARD_OUTPUT
    if (path := _path("access_log", text, file)).is_dir() or not path.parent.is_dir():
        raise InputError(f'{file}: proxy.access_log is {text!r}; give a file in a folder that exists, or "-"')
    return path


def _statuses(table: ProxyTable, file: Path) -> tuple[range, ...]:
    given = table.health_status
    if given is None:
        return ALIVE if table.health_path is None else HEALTHY
    text = ",".join(map(str, given)) if isinstance(given, tuple) else str(given)
    found = []
    for part in re.sub(r"(?i)(\d)xx", r"\g<1>00-\g<1>99", text[:1000]).split(","):
        match = re.fullmatch(r"\s*([1-5]\d\d)\s*(?:-\s*([1-5]\d\d)\s*)?", part, re.ASCII)
        if not match or not (statuses := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise InputError(
                f'{file}: proxy.health_status is {text[:80]!r}; give statuses, such as 200 or "200-299,401"'
            )
        found.append(statuses)
    return tuple(found)


def _network(text: str, file: Path) -> str:
    try:
        return str(ipaddress.ip_network(text.strip().partition("%")[0], strict=False))
    except ValueError:
        raise InputError(
            f'{file}: proxy.trusted_proxies has {text[:80]!r}; give networks, such as "10.0.0.0/8"'
        ) from None


def _refuse_loop(static: StaticConfig, what: str, address: Address) -> None:
    for own in filter(None, (static.listen, static.peer_listen)):
        is_here = own.host in ("0.0.0.0", "::", "127.0.0.1", "localhost")
        if address.port == own.port and address.host in (own.host, *("127.0.0.1", "localhost") * is_here):
            raise InputError(f"{what} is {address}, where this proxy listens; give another port")
