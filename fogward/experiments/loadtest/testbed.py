"""A scenario on loopback: a demo service and a HAProxy for each site, and every distance between them."""

import asyncio
import sys
import tomllib
from collections.abc import Callable, Collection
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path as File
from typing import Any, Self

import aiohttp
import tomli_w
from aiohttp import web

from fognode.config.addresses import Address
from fognode.config.configuration import read_configuration
from fognode.config.proxy import HEALTH_PATH as PEER_HEALTH_PATH
from fognode.config.proxy import ProxyTable, StaticConfig, static_config, with_service
from fognode.haproxy import names
from fognode.haproxy.runtime.files import prepare
from fognode.haproxy.runtime.process import haproxy_command
from fognode.routing.configure import unattended_config
from fognode.storage.learned import recall
from fogward.experiments.demo.service import HEALTH_PATH, DemoService
from fogward.experiments.loadtest.distance import at_a_distance
from fogward.experiments.loadtest.processes import LOOPBACK, Child, child, free_address
from fogward.experiments.simulation.paths import Path, Paths, paths_of
from fogward.provisioning.folders import provision
from fogward.scenario.model import Scenario
from protocol.errors import FogwardError

START_SECONDS = 120.0
PATIENCE_SECONDS = 60.0  # for one request


@dataclass(frozen=True)
class Station:
    """One site of a testbed. `addresses` are of its own service, and of its neighbours as it reaches them."""

    paths: Paths
    table: dict[str, Any]
    static: StaticConfig
    addresses: dict[Path, Address]
    services: dict[str, dict[str, str]]  # the addresses of each that is named


@dataclass
class Testbed:
    """A request asks for its work in its query, so that every policy is given the very same requests."""

    scenario: Scenario
    folder: File
    stack: AsyncExitStack
    stations: list[Station] = field(default_factory=list)
    children: dict[str, Child] = field(default_factory=dict)
    plan_url: str = ""

    @classmethod
    async def open(cls, scenario: Scenario, folder: File, stack: AsyncExitStack) -> Self:
        """Start the services and the links. `stack` stops these, and whatever is started later."""
        testbed, sites, enter = cls(scenario, folder, stack), scenario.sites, stack.enter_async_context
        cloud = await enter(DemoService("cloud", None, _work).serving(Address(LOOPBACK, 0)))
        peers = [free_address() for _ in sites]
        for site, paths, peer in zip(sites, paths_of(scenario), peers, strict=True):
            service = DemoService(site.id, site.service_rate or None, _work, site.workers)
            addresses = {paths.local: await enter(service.serving(Address(LOOPBACK, 0)))}
            for link in paths.links:
                addresses[link] = await enter(at_a_distance(peers[link.target], link.rtt))
            table: dict[str, Any] = {
                "listen": str(free_address()),
                "peer_listen": str(peer),
                "service": str(addresses[paths.local]),
                "cloud": str(await enter(at_a_distance(cloud, site.cloud_rtt_ms / 1000))),
                "directory": str(folder / str(paths.local.source)),
                "health_path": HEALTH_PATH,
                "timeout_ms": 1000 * PATIENCE_SECONDS,
                "health_timeout_ms": 2000 + max(site.cloud_rtt_ms, *(1000 * p.rtt for p in addresses)),
            }
            neighbours = {sites[link.target].id: str(addresses[link]) for link in paths.links}
            proxy, file = ProxyTable(**table), folder / "node.toml"
            static = with_service(static_config(proxy, site.id, neighbours, file), proxy, file)
            static.directory.mkdir()
            services = {}
            for own in scenario.services:
                server, keys = own.sites[paths.local.source], {"cloud": table["cloud"]}
                if server.service_rate:
                    service = DemoService(site.id, server.service_rate, _work, server.workers)
                    keys["service"] = str(await enter(service.serving(Address(LOOPBACK, 0))))
                services[own.name] = keys
            testbed.stations.append(Station(paths, table, static, addresses, services))
        return testbed

    async def run_baseline(self, configure: Callable[[Station], str]) -> None:
        for station in self.stations:
            (station.static.directory / names.CONFIGURATION_NAME).write_text(configure(station))
        await self._run_proxies()

    async def run_fogward(self, unstated: Collection[str] = ()) -> None:
        """Start the daemons and wait for their first plan. Nodes must measure the `unstated` keys."""
        api = free_address()
        files = provision(self.scenario, self.folder, port=free_address().port, http_port=api.port)
        await self._run_daemon("coordinator", "coordinator", files.coordinator_config)
        for station, file in zip(self.stations, files.node_configs.values(), strict=True):
            settings = tomllib.loads(file.read_text())
            for link in settings["links"]:
                if link["node"] in station.static.neighbours:
                    link["address"] = str(station.static.neighbours[link["node"]])
            settings["workers"] = self.scenario.sites[station.paths.local.source].workers
            proxy, services = dict(station.table), settings.get("services", [])
            for table in services:
                table |= {"workers": table.get("workers", 1), **station.services[table["name"]]}
                proxy = {key: value for key, value in proxy.items() if key not in ("service", "cloud")}
            for table in (settings, *settings["links"], *services):
                for key in unstated:
                    table.pop(key, None)
            file.write_text(tomli_w.dumps(settings | {"proxy": proxy}))
            config = read_configuration(file)
            states = (recall(config, name, 0.0) for name in config.services)
            prepare(config.proxy or station.static, *map(unattended_config, states))
        await self._run_proxies()
        for name, file in files.node_configs.items():
            await self._run_daemon(f"node {name}", "fognode", file)
        self.plan_url = f"http://{api}/v1/plan"
        everyone = len(self.stations)

        def in_force(status: dict[str, Any]) -> bool:
            plans = [own["plan"] for own in (status, *status["services"].values())]
            whole = len(status["services"]) == len(self.scenario.services)
            return whole and all(
                plan and plan["node_count"] == everyone and plan["in_force"] for plan in plans
            )

        await self._wait_for(f"http://{api}/v1/status", in_force)

    def check_alive(self) -> None:
        for process in self.children.values():
            process.check_alive()

    async def _run_daemon(self, name: str, package: str, file: File) -> None:
        await self._run(name, [sys.executable, "-m", package, "--config", str(file)], file.parent)

    async def _run_proxies(self) -> None:
        for static in (station.static for station in self.stations):
            await self._run(f"HAProxy {static.id}", haproxy_command(static.directory), static.directory)
        for station in self.stations:
            await self._wait_for(f"http://{station.static.peer_listen}{PEER_HEALTH_PATH}")

    async def _run(self, name: str, command: list[str], folder: File) -> None:
        self.children[name] = await self.stack.enter_async_context(child(name, command, folder / "log"))

    async def _wait_for(self, url: str, ready: Callable[[dict[str, Any]], bool] | None = None) -> None:
        """Until `url` answers at all, or with JSON that is `ready`."""
        try:
            async with asyncio.timeout(START_SECONDS), aiohttp.ClientSession() as session:
                while True:
                    self.check_alive()
                    with suppress(aiohttp.ClientError):
                        async with session.get(url) as response:
                            if ready is None or (response.ok and ready(await response.json())):
                                return
                    await asyncio.sleep(0.1)
        except TimeoutError:
            raise FogwardError(
                f"{url} was not ready after {START_SECONDS:g} s; is the machine busy?"
            ) from None


def _work(request: web.BaseRequest) -> float:
    return float(request.query.get("work", 0))
