"""`fogward check`: each thing that a site depends on, tried once, with what to mend where it fails."""

import asyncio
import contextlib
import os
import re
import socket
import stat
import tempfile
from collections.abc import Awaitable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import zmq

from fognode.config.cloud import NOT_LET_IN
from fognode.config.configuration import Configuration, read_configuration
from fognode.config.meter import MeterSetting
from fognode.config.node import NodeConfig
from fognode.config.proxy import Pool, ProxiedService, StaticConfig
from fognode.connection.orders import give
from fognode.connection.uplink import Connections, uplink_of
from fognode.discovery.addresses import round_trip_ms
from fognode.discovery.agent import advertised, with_found_links
from fognode.discovery.folder import Folder
from fognode.energy.meters import meter_of
from fognode.energy.meters.glance import watts_now
from fognode.haproxy import names
from fognode.haproxy.render import refusals
from fognode.haproxy.render.configuration import configuration
from fognode.haproxy.runtime import process
from fognode.haproxy.runtime.files import NO_SERVER_STATE, write_files
from fognode.haproxy.runtime.preflight import check_files, check_ports
from fognode.health import probes
from fognode.model.measurements import Destination, Tier
from fognode.storage import learned
from fognode.telemetry.too_slow import unmet_deadlines
from protocol.errors import FogwardError, InputError
from protocol.names import about_service
from protocol.runtime.settings import split_address
from protocol.runtime.tasks import off_loop

COORDINATOR_SECONDS = 3.0
# What a server of models guards, even if its health path is open. An empty chat asks for nothing.
GUARDED = (("GET", "/v1/models"), ("POST", "/v1/chat/completions"))
OLDEST_HAPROXY = (2, 6)

_COORDINATOR_FAULTS = {
    "key_not_enrolled": "has not enrolled this site's key, or has removed it; join again, or enrol it",
    "wrong_server_key": "has another key than coordinator_key; correct that, or the address",
}


Verdict = Literal["ok", "warning", "failed"]


class Finding(NamedTuple):
    subject: str
    verdict: Verdict
    text: str


async def check_site(path: Path) -> list[Finding]:
    """It changes nothing, and is safe while the site runs. Raises InputError for bad settings."""
    config = read_configuration(path)
    node = config.node
    trials: dict[str, Awaitable[str]] = {
        "state": off_loop(_state, config.state_file),
        "coordinator": _coordinator(config),
    }
    findings = [Finding("settings", "ok", f"{path} describes the site {node.id!r}")]
    if node.http is not None:
        trials["http"] = off_loop(_http, node, path)
    # A joined site makes its certificate at its first start. Made here, it might belong to another user.
    config = with_found_links(config) if Folder(config.state_file).trusted.exists() else config
    if (static := config.proxy) is not None:
        running = await process.is_running(static.directory)
        trials |= {"haproxy": _haproxy(static), "ports": off_loop(_ports, static, running)}
        if node.discovery is not None:
            trials["advertise"] = _advertised(node, running)
    findings += await asyncio.gather(*(_attempt(subject, trial) for subject, trial in trials.items()))
    states = await _sleep_states(config)
    asleep = {name for name, state in states.items() if state in ("stopping", "asleep", "waking")}
    findings += [
        Finding(about_service(name, "on_wake"), "failed", "the last wake failed; the node's log says why")
        for name, state in states.items()
        if state == "failed"
    ]
    findings += await asyncio.gather(
        *(
            _meter(name, own.values.power_meter, path.parent, name in asleep)
            for name, own in config.services.items()
            if own.values.power_meter is not None
        )
    )
    if static is not None:
        findings += await _all_destinations(static, asleep) + _cautions(config, static) + _deadlines(config)
    return findings


async def _attempt(subject: str, trial: Awaitable[str]) -> Finding:
    try:
        return Finding(subject, "ok", await trial)
    except (FogwardError, OSError, probes.ProbeFailed) as error:
        return Finding(subject, "failed", str(error))


def _state(file: Path) -> str:
    if not os.access(file.parent, os.W_OK):
        raise InputError(f"this user cannot write in {file.parent}; point state_file at a folder that it can")
    return f"is kept in {file.parent.absolute()}"


def _http(config: NodeConfig, path: Path) -> str:
    assert config.http is not None
    config.http.token(path.parent)
    host, port = split_address(config.http.listen)
    with contextlib.suppress(OSError), socket.create_connection((host, port), timeout=1):
        return f"{config.http.listen} is being served"
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError:
        raise InputError(f"http.listen is {config.http.listen}; give a free port of this host") from None
    return f"{config.http.listen} is free"


async def _coordinator(config: Configuration) -> str:
    """The handshake proves both keys. Nothing is said after it, so a running node is not disturbed."""
    uplink, connected = uplink_of(config), asyncio.Event()
    with zmq.Context() as context:
        connections = Connections(context, uplink, lambda _: None, connected.set)
        with contextlib.closing(connections), contextlib.suppress(TimeoutError):
            await asyncio.wait_for(connected.wait(), COORDINATOR_SECONDS)
    where = ", ".join(config.node.coordinators)
    if not connected.is_set():
        silent = "does not answer; start `fogward coordinator`, and open that port to this host"
        raise FogwardError(f"{where} {_COORDINATOR_FAULTS.get(connections.contact or '', silent)}")
    return f"{where} answers, and knows this site's key"


async def _haproxy(static: StaticConfig) -> str:
    asked = await asyncio.create_subprocess_exec(process.find_haproxy(), "-v", stdout=asyncio.subprocess.PIPE)
    version = re.search(r"(\d+)\.(\d+)", (await asked.communicate())[0].decode(errors="replace"))
    if version is None or (int(version[1]), int(version[2])) < OLDEST_HAPROXY:
        raise FogwardError(f"HAProxy is {version[0] if version else 'unusable'}; install 2.6 or later")
    check_files(static)
    with tempfile.TemporaryDirectory() as folder:
        draft = replace(static, directory=Path(folder))
        maps = names.MAP_NAME, names.KEYS_NAME, names.REPLICAS_NAME, names.SESSIONS_NAME
        texts = {names.SERVER_STATE_NAME: NO_SERVER_STATE, names.SCRIPT_NAME: refusals.SCRIPT}
        texts |= dict.fromkeys(maps, "")
        write_files(draft, texts | {names.CONFIGURATION_NAME: configuration(draft, "check", {})})
        if objections := await process.objections(draft.directory / names.CONFIGURATION_NAME):
            raise InputError(f"HAProxy refuses the configuration: {objections}")
    return f"{version[0]} accepts the configuration"


def _ports(static: StaticConfig, running: bool) -> str:
    ports = " and ".join(str(address) for address in (static.listen, static.peer_listen) if address)
    if running:
        return f"the proxy is running, for {ports}"
    check_ports(static)
    return f"{ports} can be listened on"


async def _advertised(config: NodeConfig, running: bool) -> str:
    try:
        address = await off_loop(advertised, config)
    except (OSError, UnicodeError):
        raise FogwardError("this host has no route to the coordinator, and so no address to give") from None
    if running and await round_trip_ms(address) is None:
        raise FogwardError(
            f"neighbours are sent to {address}, which does not answer here; correct advertise in [discovery]"
        )
    return f"neighbours are sent to {address}"


async def _sleep_states(config: Configuration) -> dict[str, str]:
    """By service, as the running node tells them. With no word from it, no server is taken to sleep."""
    if config.proxy is not None and any(own.values.on_sleep for own in config.services.values()):
        with contextlib.suppress(FogwardError):
            return (await give("look", config.proxy.directory)).sleep
    return {}


def _excused(found: Finding) -> Finding:
    if found.verdict != "failed":
        return found
    fault = found.text.partition(";")[0]  # without its advice
    return Finding(found.subject, "warning", f"the server is asleep, or is being switched. For now, {fault}")


async def _meter(service: str, setting: MeterSetting, folder: Path, is_asleep: bool) -> Finding:
    async def tried() -> str:
        async with contextlib.aclosing(meter_of(setting, folder)) as meter:
            watts = await watts_now(meter)
        if watts < 0:
            raise FogwardError(f"{meter} reads {watts:,.1f} W; if it has a clamp, turn that round")
        return f"{meter} reads {watts:,.1f} W"

    found = await _attempt(about_service(service, "power_meter"), tried())
    return _excused(found) if is_asleep else found  # an exporter sleeps with its host


async def _all_destinations(site: StaticConfig, asleep: Collection[str]) -> list[Finding]:
    """Those of each service. They share the links, which are named once."""
    findings: dict[object, Finding] = {}
    for own in site.services:
        for place, found in enumerate(await _destinations(site, own)):
            if found.subject == "proxy.service" and own.name in asleep:
                found = _excused(found)
            if found.subject.startswith("proxy."):
                findings[own.name, place] = found._replace(subject=about_service(own.name, found.subject))
            else:
                findings.setdefault(found.subject, found)
    return list(findings.values())


async def _destinations(static: StaticConfig, service: ProxiedService) -> list[Finding]:
    async def tried(to: Destination, target: probes.Target) -> str:
        text = f"{target.address} answers in {1000 * await target.time():.1f} ms"
        if target.h2 or not isinstance(to, Tier):
            return text
        status = await target.status()
        if to is Tier.CLOUD:
            await _admission(service, target, status, targets.get(Tier.LOCAL, []))
        return text + _health(service, service.pools[to], target, status)

    try:
        targets = probes.targets(static, service)
    except (OSError, InputError):
        return []  # a certificate or a key, which has been reported
    return await asyncio.gather(
        *(_attempt(one.title, tried(to, one)) for to in targets for one in targets[to])
    )


async def _admission(
    service: ProxiedService, target: probes.Target, status: int, own: list[probes.Target]
) -> None:
    """Raises if the cloud will not let this site in. `status` is of its health check."""
    cloud, method = service.pools[Tier.CLOUD], "GET"
    for asked, path in GUARDED if cloud.credential else ():
        if status not in NOT_LET_IN:
            method, target = asked, replace(target, path=cloud.path + path)
            status = await target.status(method)
    if status not in NOT_LET_IN:
        return
    fault = f"{target.address} answers {method} {target.path} with {status}"
    if cloud.credential:
        raise FogwardError(
            f"{fault}, so it does not take the key in {cloud.credential.file}; "
            "check that key, cloud_key_header and the cloud's path"
        )
    is_expected = service.health.are_stated and any(status in each for each in service.health.statuses)
    # Where the site's own service asks for a login too, the users bring one that both take.
    here = await asyncio.gather(*(each.status() for each in own), return_exceptions=True)
    if not is_expected and not any(each in NOT_LET_IN for each in here):
        raise FogwardError(
            f"{fault}; give its key in cloud_key_file, "
            f"or if it takes the users' own credentials, add {status} to health_status"
        )


def _health(service: ProxiedService, pool: Pool, target: probes.Target, status: int) -> str:
    if not any(status in passing for passing in service.passing(pool)):
        raise FogwardError(
            f"{target.address} answers GET {target.path} with {status}, which fails the health check; "
            "mend the service, or set health_path or health_status"
        )
    return f", and passes its health check with {status}"


def _deadlines(config: Configuration) -> list[Finding]:
    """By what is stated, or what the node has learned and stored. Neighbours' servers are not known here."""
    findings = []
    for name, own in config.services.items():
        if any(each.deadline_ms for each in own.stated.demands) and own.stated.has_service:
            state, subject = learned.recall(config, name, 0.0), about_service(name, "deadline")
            ms = 1000 * state.capacity.seconds * state.capacity.margin.own
            text = f"a usual request takes about {ms:,.0f} ms here" if ms else "no request has been timed yet"
            verdict: Verdict = "warning" if own.stated.rtt_ms else "failed"
            faults = [Finding(subject, verdict, str(each)) for each in unmet_deadlines(state)]
            findings += faults or [Finding(subject, "ok", text)]
    return findings


def _cautions(config: Configuration, static: StaticConfig) -> list[Finding]:
    texts = config.warnings + [text for own in static.services for text in probes.warnings(own)]
    texts += [
        about_service(
            own.name, "deadline_ms is over timeout_ms, at which a request gets a 504; raise timeout_ms"
        )
        for own in static.services
        if any((each.deadline_ms or 0) > own.timeout_ms for _, each in own.classes)
    ]
    for file in dict.fromkeys(key.file for key in static.cloud_keys):
        if file.stat().st_mode & stat.S_IROTH:
            texts.append(f"other users may read the cloud's key; run: chmod o-r {file}")
    if config.node.discovery is not None and not static.neighbours:
        texts.append("this site has no neighbours yet; it finds them a few seconds after both are up")
    if config.node.discovery is None and static.peer_listen is not None and static.tls is None:
        texts.append(
            f"anyone who can reach {static.peer_listen} can use the service; "
            "keep it private, or add [proxy.tls]"
        )
    return [Finding("proxy", "warning", text) for text in texts]
