"""What things are called: files in the proxy's folder, backends, and Fogward's own headers.

Each service of a site has its own backends, variables and keys in the map. Their names start with `OWN` while
the configuration is put together, and `scoped` then replaces that with the service's prefix. A site that
names no service has no prefix.
"""

import re

from fognode.config.proxy import StaticConfig
from fognode.model.measurements import Destination, Label, Tier
from protocol.names import DEFAULT, digest

CONFIGURATION_NAME = "haproxy.cfg"
MAP_NAME = "rules.map"
SERVER_STATE_NAME = "servers.state"
SOCKET_NAME, MASTER_SOCKET_NAME = "runtime.sock", "master.sock"

OWN = "\0"  # which no text of a user's may hold
SERVICE, CLOUD, REFUSED, LINK = f"{OWN}service", f"{OWN}cloud", f"{OWN}refused", f"{OWN}to_"
# Other backends that lead to the same destination have its name, and one of these.
LASTING, REPEATABLE, RELAYED = ".lasting", ".repeatable", ".relayed"
FALLBACK = "fallback"  # the server, in each backend, that leads to a second try
LONG_LIVED = f"{OWN}long_lived"  # the table that counts open requests which keep no server busy
UPLOADS = "uploads"  # its key for those at this site's server that are slow uploads
SAMPLES, ACCESS = "samples", "access"  # the rings that hold the two logs
USERS = "users"  # their frontend
REMOVED_ACL = 900  # the id of the list of certificates whose sites have been removed

SERVED_BY_HEADER = "Fogward-Served-By"
LOAD_REPORT_HEADER = "Fogward-Quote"
HOP_HEADER = "Fogward-Hop"  # on a request that crosses a link
SERVICE_HEADER = "Fogward-Service"  # between proxies, for any service but the default
RETRY_HEADER = "Fogward-Retry"  # on a second try, and its response
PLACED_HEADER = "Fogward-Placed"  # on that response, inside the proxy: the backend that it went to
ID_HEADER = "Fogward-Request-Id"
CAPACITY_HEADER = "Fogward-Capacity"  # on the answer to a neighbour's health check

# A neighbour's answer to a request that it has not run. HAProxy can retry this status alone, even for a POST.
NOT_RUN = 425


def backend_of(destination: Destination) -> str:
    """A neighbour's is readable where its id allows, and always harmless."""
    if isinstance(destination, Tier):
        return SERVICE if destination is Tier.LOCAL else CLOUD
    return f"{LINK}{re.sub('[^a-z0-9]', '', destination.lower())[:24]}_{digest(destination)}"


def key_of(label: Label) -> str:
    return digest(repr(tuple(label)))


def class_key(name: str) -> str:
    return f"{OWN}class_{digest(name)}"


def scope_of(wiring: StaticConfig) -> str:
    if wiring.name is None:
        return ""
    return f"{re.sub('[^a-z0-9]', '', wiring.name.lower())[:10]}_{digest(wiring.name)[:8]}_"


def scoped(wiring: StaticConfig, text: str) -> str:
    return text.replace(OWN, scope_of(wiring))


def tag_of(wiring: StaticConfig) -> str | None:
    """The value of SERVICE_HEADER. The default service has none, as on a site that names no service."""
    return None if wiring.name is None or wiring.name == DEFAULT else digest(wiring.name)
