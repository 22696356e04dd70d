"""The files in a proxy's folder. Each function blocks, so a running daemon calls it in a thread."""

from collections.abc import Mapping, Sequence

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.render import refusals
from fognode.haproxy.render.bindings import map_lines
from fognode.haproxy.render.cloud import key_lines
from fognode.haproxy.render.configuration import configuration, fingerprint
from fognode.haproxy.render.sessions import replica_lines
from fognode.haproxy.runtime import dns, sessions
from fognode.haproxy.runtime.preflight import check_files
from fognode.routing.runtime_config import RuntimeConfig
from protocol.runtime.files import write_atomically

NO_SERVER_STATE = "1\n"  # the version of HAProxy's format, and no servers


def prepare(static: StaticConfig, *runtime: RuntimeConfig) -> None:
    """Write all that HAProxy needs in order to start. Raises InputError for a bad certificate or key."""
    check_files(static)
    text = configuration(static, fingerprint(static), dns.look_up(dns.names_in(static)))
    write_map(static, runtime)
    write_static_maps(static)
    write_files(static, {names.SERVER_STATE_NAME: NO_SERVER_STATE, names.CONFIGURATION_NAME: text})


def write_map(static: StaticConfig, runtime: Sequence[RuntimeConfig], expires: float = 0.0) -> None:
    write_files(static, {names.MAP_NAME: "".join(map_lines(static, runtime, expires))})


def write_static_maps(static: StaticConfig) -> None:
    """Those that change only with the configuration. Call it after `fingerprint`, so that none is older."""
    maps = {names.KEYS_NAME: key_lines(static), names.REPLICAS_NAME: replica_lines(static)}
    maps[names.SCRIPT_NAME] = [refusals.SCRIPT]
    write_files(static, {name: "".join(lines) for name, lines in maps.items()})
    sessions.make_file(static.directory)


def write_files(static: StaticConfig, texts: Mapping[str, str]) -> None:
    """With a key they are all private: a guess at it could be tested against the fingerprint."""
    static.directory.mkdir(mode=0o750, parents=True, exist_ok=True)
    for name, text in texts.items():
        write_atomically(static.directory / name, text, mode=0o600 if static.cloud_keys else 0o666)
