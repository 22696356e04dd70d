"""Sites as an operator runs them, with `fogward proxy` and `fogward node`, and no coordinator."""

import json
import signal
import sys

import tomli_w

from fognode.haproxy.names import SERVED_BY_HEADER
from fogward.experiments.loadtest.processes import child, free_address
from protocol.keys import KeyPair
from tests.fognode.haproxy.bench import HEALTH_PATH, until

FOGWARD = [sys.executable, "-m", "fogward"]


class RunningSite:
    """Give it addresses and nothing else. Its service is one of the bench's, unless `proxy` names another."""

    def __init__(self, bench, name, **proxy):
        self.bench, self.name, self.api = bench, name, free_address()
        self.file = bench.folder / name / "node.toml"
        self.file.parent.mkdir()
        KeyPair.generate().write(self.file.with_name("node.key"))
        self.proxy = {"listen": str(free_address()), "peer_listen": str(free_address())}
        self.proxy |= {"cloud": str(bench.cloud.address), "health_path": HEALTH_PATH} | proxy
        self.settings = {
            "id": name,
            "coordinator": str(free_address()),
            "coordinator_key": KeyPair.generate().public.hex(),
        }
        self.url, self.children = f"http://{self.proxy['listen']}", {}
        bench.stack.callback(lambda: print(self.log("proxy"), self.log("node")))

    def link(self, *others):
        self.settings["links"] = [
            {"node": other.name, "address": other.proxy["peer_listen"]} for other in others
        ]

    def write(self):
        proxy = {key: value for key, value in self.proxy.items() if value is not None}
        self.file.write_text(
            tomli_w.dumps(self.settings | {"proxy": proxy, "http": {"listen": str(self.api)}})
        )

    async def run(self, command):
        arguments = [*FOGWARD, command, "--config", str(self.file)]
        running = child(command, arguments, self.file.with_name(f"{command}.log"))
        self.children[command] = await self.bench.stack.enter_async_context(running)

    async def start(self):
        if "service" not in self.proxy:
            self.service = await self.bench.service(self.name)
            self.proxy["service"] = str(self.service.address)
        self.write()
        for command in ("proxy", "node"):
            await self.run(command)
        await self.says("steering the proxy")
        return self

    def reload(self):
        self.write()
        self.children["node"].process.send_signal(signal.SIGHUP)

    def log(self, command="node"):
        file = self.file.with_name(f"{command}.log")
        return file.read_text() if file.exists() else ""

    async def says(self, text, times=1):
        await until(lambda: self.children["node"].check_alive() or self.log().count(text) >= times)

    async def get(self, path):
        async with self.bench.session.get(f"http://{self.api}{path}") as response:
            text = await response.text()
        return text if path == "/metrics" else json.loads(text)

    async def call(self, path="/", method="GET", session=None, **options):
        """Who served a request, or its status if it failed."""
        async with (session or self.bench.session).request(method, self.url + path, **options) as response:
            await response.read()
            return response.headers[SERVED_BY_HEADER] if response.ok else response.status
