"""Real daemons on loopback, for tests and benchmarks."""

import json
import random
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request

from fogward.provisioning.folders import provision

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_claims = []


def free_port():
    """A port under the ephemeral range. Its UDP twin is held, so that no other test process takes it."""
    while True:
        address = ("127.0.0.1", random.SystemRandom().randrange(20000, 32000))
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(address)
            with socket.socket() as probe:
                probe.bind(address)
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        return address[1]


def wait_for(condition, what="the condition", seconds=60):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def fetch(port, path, headers=None, method="GET"):
    """(status, text), or (None, "") while nothing listens."""
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", headers=headers or {}, method=method)
    try:
        with _direct.open(request, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Daemon:
    def __init__(self, module, config, http_port=None):
        self.module, self.config, self.http_port = module, config, http_port
        self.log_file = config.with_name("daemon.log")
        self.process = None
        self.prefix = []  # words before the command, such as those that enter a namespace

    def start(self, env=None):
        with self.log_file.open("a") as log:
            command = [*self.prefix, sys.executable, "-m", self.module, "--config", str(self.config)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=env)
        return self

    def stop(self, how=signal.SIGKILL):
        self.process.send_signal(how)
        return self.process.wait(60)

    def set(self, **values):
        """Change top-level keys, and reload if the daemon is running."""
        text = self.config.read_text()
        for key, value in values.items():
            line = f"{key} = {json.dumps(value)}\n"
            text = line + re.sub(rf"(?m)^{key} = .*\n", "", text, count=1)
        self.config.write_text(text)
        if self.process is not None:
            self.process.send_signal(signal.SIGHUP)

    def append(self, text):
        self.config.write_text(self.config.read_text() + text)

    @property
    def log(self):
        return self.log_file.read_text()

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log, f"{text!r} in {self.log_file}")

    def get(self, path):
        """The JSON at `path`, or None until it is served."""
        status, text = fetch(self.http_port, path)
        return json.loads(text) if status == 200 else None


class Cluster:
    """The daemons of a scenario, not yet started. Leaving the `with` block kills those that run."""

    def __init__(self, scenario, folder, privacy="standard", node_http=False, host="127.0.0.1"):
        self.port, http_port = free_port(), free_port()
        files = provision(scenario, folder, host=host, port=self.port, http_port=http_port, privacy=privacy)
        self.coordinator = Daemon("coordinator", files.coordinator_config, http_port)
        self.standbys = []
        self.nodes = {name: Daemon("fognode", config) for name, config in files.node_configs.items()}
        for node in self.nodes.values() if node_http else ():
            node.http_port = free_port()
            node.append(f'\n[http]\nlisten = "127.0.0.1:{node.http_port}"\n')

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in (*self.nodes.values(), self.coordinator, *self.standbys):
            if daemon.process is not None:
                daemon.stop()

    def start(self):
        for daemon in (*self.nodes.values(), self.coordinator):
            daemon.start()
        return self

    def wait_for_plan(self, names=None, after=0, in_force=False):
        """The first plan past version `after` that has just these nodes (by default, all)."""
        wanted = set(self.nodes if names is None else names)

        def plan():
            status, found = self.coordinator.get("/v1/status"), self.coordinator.get("/v1/plan")
            if not (status and status["plan"] and found) or found["version"] != status["plan"]["version"]:
                return None
            planned = {name for name, node in status["nodes"].items() if node["state"] == "planned"}
            right = planned == wanted and found["node_count"] == len(wanted) and found["version"] > after
            return found if right and (found["in_force"] or not in_force) else None

        return wait_for(plan, f"a plan for {sorted(wanted)}; see {self.coordinator.log_file}")


def fogward_command(*arguments):
    command = [sys.executable, "-m", "fogward", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)
