"""A network made as the README makes it, with `init --empty`, `invite`, `join` and `up`."""

import contextlib
import json
import signal
import subprocess
import sys

from tests.daemons import Daemon, fetch, fogward_command, free_port, wait_for


class Program:
    """A command of Fogward's that runs until it is stopped, with its output in a file."""

    def __init__(self, log_file, *arguments):
        self.log_file, self.arguments, self.process = log_file, arguments, None

    def start(self):
        with self.log_file.open("w") as log:
            command = [sys.executable, "-m", "fogward", *map(str, self.arguments)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        return self

    def stop(self):
        if self.process is not None and self.process.poll() is None:
            self.process.send_signal(signal.SIGTERM)
            self.process.wait(60)

    @property
    def log(self):
        return self.log_file.read_text()

    def says(self, text, times=1):
        def said():
            assert self.process.poll() is None, self.log
            return self.log.count(text) >= times

        wait_for(said, f"{text!r} in the log of {self.arguments}")


class Site(Program):
    def __init__(self, folder, name):
        self.name, self.folder, self.config = name, folder / name, folder / name / "node.toml"
        self.port, self.peer_port, self.service_port, self.api_port = (free_port() for _ in range(4))
        super().__init__(folder / f"{name}.log", "up", "--config", self.config)

    def join(self, token, *more):
        ports = {"listen": self.port, "peer-listen": self.peer_port, "service": self.service_port}
        ports["http-listen"] = self.api_port
        options = [f"--{key}=127.0.0.1:{port}" for key, port in ports.items()]
        return fogward_command(
            "join", *filter(None, [token]), "--dir", self.folder, "--id", self.name, *options, *more
        )

    def neighbours(self):
        """The state of each, as this site sees it."""
        status, text = fetch(self.api_port, "/v1/model")
        return (
            {name: view["state"] for name, view in json.loads(text)["neighbours"].items()} if status else None
        )

    def wait_for_links(self, *others):
        wanted = {other.name: "up" for other in others}
        wait_for(lambda: self.neighbours() == wanted, f"{self.name} to link to {sorted(wanted)}")


class Network(contextlib.ExitStack):
    """Leaving the `with` block stops all that it has started, and prints their logs."""

    def __init__(self, folder, *options):
        super().__init__()
        self.folder, self.port, http_port = folder, free_port(), free_port()
        ports = "--port", self.port, "--http-port", http_port
        self.made = fogward_command("init", "--empty", folder, *ports, *options)
        assert self.made.returncode == 0, self.made.stderr
        self.coordinator = Daemon("coordinator", folder / "coordinator/coordinator.toml", http_port)
        self.config = folder / "admission/admission.toml" if "sealed" in options else self.coordinator.config

    def run(self, program):
        program.start()
        self.callback(lambda: print(program.log))
        self.callback(program.stop)
        return program

    def command(self, name, *arguments):
        done = fogward_command(name, "--config", self.config, *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def invite(self, *options):
        return self.command("invite", *options).strip()

    def add_site(self, name, token, *service_options):
        site = Site(self.folder, name)
        serve = ("demo", "serve", "--name", name, "--listen", f"127.0.0.1:{site.service_port}")
        site.service = self.run(Program(self.folder / f"{name}-service.log", *serve, *service_options))
        joined = site.join(token)
        assert joined.returncode == 0, joined.stderr
        return self.run(site)
