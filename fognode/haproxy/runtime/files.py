"""The files in a proxy's folder. Each function blocks, so a running daemon calls it in a thread."""

from collections.abc import Mapping, Sequence

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.render.bindings import map_lines
from fognode.haproxy.render.configuration import configuration, fingerprint
from fognode.haproxy.runtime import dns
from fognode.haproxy.runtime.preflight import check_files
from fognode.routing.runtime_config import RuntimeConfig
from protocol.runtime.files import write_atomically

NO_SERVER_STATE = "1\n"  # the version of HAProxy's format, and no servers


def prepare(wiring: StaticConfig, *rules: RuntimeConfig) -> None:
    """Write all that HAProxy needs in order to start. Raises InputError for a bad certificate."""
    check_files(wiring)
    text = configuration(wiring, fingerprint(wiring), dns.look_up(dns.names_in(wiring)), {})
    write_rules(wiring, rules)
    write_files(wiring, {names.SERVER_STATE_NAME: NO_SERVER_STATE, names.CONFIGURATION_NAME: text})


def write_rules(wiring: StaticConfig, rules: Sequence[RuntimeConfig], expires: float = 0.0) -> None:
    write_files(wiring, {names.MAP_NAME: "".join(map_lines(wiring, rules, expires))})


def write_files(wiring: StaticConfig, texts: Mapping[str, str]) -> None:
    wiring.directory.mkdir(mode=0o750, parents=True, exist_ok=True)
    for name, text in texts.items():
        write_atomically(wiring.directory / name, text)
