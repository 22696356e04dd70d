"""The [[services]] tables of node.toml. Each may hold any key that describes one service."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta, Struct, defstruct, structs

from fognode.config.matching import ClassTable, Hosts, Match, PathPrefix
from fognode.config.meter import meter_fault
from fognode.config.proxy import ProxyTable
from fognode.model.site import Site
from protocol.names import DEFAULT, MAX_CLASSES, name_fault

Argument = Annotated[str, Meta(pattern=r"\A[^\x00]*\Z", description="text in quotes")]
Command = Annotated[
    tuple[Argument, ...],
    Meta(description='a program and its arguments as a list, such as ["systemctl", "stop", "app"]'),
]
Url = Annotated[
    str,
    Meta(pattern=r"\Ahttps?://[^\s/]+\S*\Z", description='a URL, such as "http://127.0.0.1:8000/healthz"'),
]
PowerMeter = Annotated[
    str | tuple[Argument, ...], Meta(description='a URL, "rapl", "nvidia", or a command as a list')
]
Span = Annotated[float, Meta(ge=1, le=86_400, description="seconds, from 1 to 86400, such as 120")]

_NOT_OF_A_SERVICE = (
    *("id", "lat", "lon", "area"),
    *("listen", "peer_listen", "directory", "certificate", "trusted_proxies", "tls", "access_log"),
    "served_by",
)
# What holds for every service of a site unless it says otherwise, even where the file has a default service.
SITE_WIDE = (
    *_NOT_OF_A_SERVICE,
    "cloud_rtt_ms",
    "user_rtt_ms",
    "cloud_j",
    "cloud_price",
    "serve_price",
    "pue",
    "mode",
)

if TYPE_CHECKING:

    class _Borrowed(Struct, frozen=True): ...
else:
    _Borrowed = defstruct(
        "_Borrowed",
        [
            (field.name, field.type | None, None)
            for field in (*structs.fields(Site), *structs.fields(ProxyTable))
            if field.name not in _NOT_OF_A_SERVICE
        ],
        frozen=True,
        kw_only=True,
    )


class ServiceTable(_Borrowed, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """As it was written, with None for each key that is left out. See docs/configuration.md."""

    name: str
    hosts: Hosts = ()
    path_prefix: PathPrefix | None = None
    power_meter: PowerMeter | None = None
    on_sleep: Command | None = None
    on_wake: Command | None = None
    health_url: Url | None = None
    dwell_seconds: Span | None = None
    drain_seconds: Span | None = None
    switch_seconds: Span | None = None
    classes: Annotated[tuple[ClassTable, ...], Meta(description="[[services.classes]] tables")] = ()

    def __post_init__(self) -> None:
        check_names("service", [self.name])
        if self.power_meter is not None and (fault := meter_fault(self.power_meter)):
            raise ValueError(fault)
        check_names("class", [own.name for own in self.all_classes])
        if len(self.all_classes) > MAX_CLASSES:
            raise ValueError(
                f"a service has at most {MAX_CLASSES} classes, the default among them; merge some"
            )

    @property
    def match(self) -> Match:
        return Match(tuple(host.lower() for host in self.hosts), self.path_prefix or "")

    @property
    def all_classes(self) -> tuple[ClassTable, ...]:
        """Those that are stated, and then the default one if they leave any request over."""
        if any(own.match.covers(Match()) for own in self.classes):
            return self.classes
        return (*self.classes, ClassTable(name=DEFAULT))

    def stated(self, among: type[Struct]) -> dict[str, Any]:
        """The values that it gives for fields of that struct."""
        given = structs.asdict(self)
        return {key: given[key] for key in among.__struct_fields__ if given.get(key) is not None}


def check_names(kind: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if fault := name_fault(name):
            raise ValueError(f"the name of a {kind} {fault}")
        if count > 1 and name == DEFAULT:
            raise ValueError(
                f"the {kind} {name!r} is already the one that takes all other requests; rename this one"
            )
        if count > 1:
            raise ValueError(f"the {kind} {name!r} is listed twice; give each its own name")
