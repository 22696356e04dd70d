"""What things are called: files in the proxy's folder, Fogward's own headers, and each service's parts."""

import re

from fognode.config.proxy import ProxiedService, StaticConfig
from fognode.model.measurements import Cause, Destination, Label, Tier
from protocol.names import DEFAULT, digest

CONFIGURATION_NAME = "haproxy.cfg"
MAP_NAME, SCRIPT_NAME = "rules.map", "refuse.lua"
KEYS_NAME, REPLICAS_NAME, SESSIONS_NAME = "keys.map", "replicas.map", "sessions.map"
SERVER_STATE_NAME = "servers.state"
SOCKET_NAME, MASTER_SOCKET_NAME = "runtime.sock", "master.sock"

# Other backends that lead to the same destination have its name, and one of these.
LASTING, REPEATABLE, RELAYED, UNCHANGED = ".lasting", ".repeatable", ".relayed", ".unchanged"
HELD = ".held"  # the waiting room, which leads to this site's server by one more hop
WAITING_ROOM = "room"  # that hop's server and socket
FALLBACK = "fallback"  # the server, in each backend, that leads to a second try
UPLOADS = "uploads"  # the key, among long-lived requests, of the slow uploads at this site's server
SAMPLES, ACCESS = "samples", "access"  # the rings that hold the two logs
USERS = "users"  # their frontend
REMOVED_ACL = 900  # the id of the list of certificates whose sites have been removed

SERVED_BY_HEADER = "Fogward-Served-By"
LOAD_REPORT_HEADER = "Fogward-Quote"
HOP_HEADER = "Fogward-Hop"  # on a request that crosses a link
SERVICE_HEADER = "Fogward-Service"  # between proxies, for any service but the default
RETRY_HEADER = "Fogward-Retry"  # on a second try, and its response
PLACED_HEADER = "Fogward-Placed"  # on that response, inside the proxy: the backend that it went to
SLOT_HEADER = "Fogward-Slot"  # inside the proxy: which of the cloud's addresses a request is for
DEADLINE_HEADER = "Fogward-Deadline-Ms"
DUE_HEADER = "Fogward-Due"  # with that one: the deadline by this proxy's own clock, for its later hops
REFUSED_HEADER = "Fogward-Refused"  # on a refusal: its cause
STATUS_HEADER = "Fogward-Status"  # between proxies: the true status of an answer that travels under another
TRIAL_HEADER = "Fogward-Trial"  # inside the proxy: it is not to be checked against its deadline again
ID_HEADER = "Fogward-Request-Id"
CAPACITY_HEADER = "Fogward-Capacity"  # on the answer to a neighbour's health check
MIX_HEADER = "Fogward-Mix"  # on that answer
SESSIONS_HEADER = "Fogward-Sessions"  # on that answer: it is closed, but still takes the sessions that it has

# A neighbour's answer to a request that it has not run. HAProxy can retry this status alone, even for a POST.
NOT_RUN = 425


class Namespace:
    """One service of a site, and the names of its own backends, variables and keys in the map."""

    def __init__(self, site: StaticConfig, service: ProxiedService) -> None:
        self.site, self.service = site, service
        self.destinations, self.is_behind_gateway = site.destinations(service), bool(site.gateway_timeout_ms)
        self.prefix = f"{_readable(service.name, 10)}_{digest(service.name)[:8]}_" * self.is_behind_gateway
        self.server, self.cloud = f"{self.prefix}service", f"{self.prefix}cloud"
        self.refused, self.links = f"{self.prefix}refused", f"{self.prefix}to_"
        self.long_lived = f"{self.prefix}long_lived"  # a table of open requests that keep no server busy
        self.clients = f"{self.prefix}clients"  # a table of how many requests each has in flight
        self.held = self.server + HELD
        # The value of SERVICE_HEADER. The first release sends none, and has only the default service.
        self.tag = None if service.name == DEFAULT else digest(service.name)

    def backend(self, destination: Destination) -> str:
        if isinstance(destination, Tier):
            return self.server if destination is Tier.LOCAL else self.cloud
        return f"{self.links}{_readable(destination, 24)}_{digest(destination)}"

    def refused_for(self, cause: Cause) -> str:
        """What such refusals are counted under."""
        return f"{self.refused}_{cause}"

    def of_class(self, name: str) -> str:
        return f"{self.prefix}class_{digest(name)}"

    def setting(self, name: str, default: int = 0, of: str | None = None) -> str:
        """From the map, which holds the runtime configuration. It may be `of` a backend or a class."""
        return f"str({self.prefix if of is None else of + '.'}{name}),map_str_int({MAP_NAME},{default})"

    def variable(self, name: str) -> str:
        return f"proc.{self.prefix}{name}"


def namespaces(site: StaticConfig) -> list[Namespace]:
    return [Namespace(site, service) for service in site.services]


def key_of(label: Label) -> str:
    return digest(repr(tuple(label)))


def _readable(name: str, longest: int) -> str:
    """What can stay of a user's text in a name of HAProxy's."""
    return re.sub("[^a-z0-9]", "", name.lower())[:longest]


def cause_in(key: str) -> Cause | None:
    """The inverse of `Namespace.refused_for`."""
    return next((cause for cause in Cause if key.endswith(f"refused_{cause}")), None)
