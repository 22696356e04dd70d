"""Each release's sites beside today's, with real proxies, and an upgrade under a proxy that keeps running.

The sites are reached only as an operator reaches them: by commands, node.toml and HTTP.
"""

import contextlib
import http.client
import signal
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import tomli_w

import fogward
from tests.compatibility.release import environment
from tests.daemons import Cluster, free_port, wait_for

# The cloud is so far that a site which may serve nothing sends everything to its neighbour.
TWO_SITES = {
    "nodes.csv": "id,arrival_rate,service_rate,cloud_rtt_ms\nold,50,1000,5000\nnew,50,1000,5000\n",
    "links.csv": "source,target,rtt_ms\nold,new,20\n",
}


class _Echo(BaseHTTPRequestHandler):
    """Answers with its server's name and the request's body."""

    def do_GET(self):
        body = self.server.name.encode() + self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


class Sites(contextlib.ExitStack):
    """`old`, of a release, and `new`, of today. Each lists the link, and today's coordinator plans."""

    def __init__(self, release, folder):
        super().__init__()
        self.environments = {"old": environment(release), "new": None}
        for name, text in TWO_SITES.items():
            (folder / name).write_text(text)
        self.cluster = self.enter_context(Cluster(fogward.load_scenario(folder), folder / "fog"))
        self.nodes, self.proxies = self.cluster.nodes, {}
        self.ports = {name: free_port() for name in self.nodes}

    def service(self, name):
        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), _Echo))
        server.name = name
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        self.callback(server.shutdown)
        return f"127.0.0.1:{server.server_port}"

    @contextlib.contextmanager
    def editing(self, name):
        file = self.nodes[name].config
        yield (settings := tomllib.loads(file.read_text()))
        file.write_text(tomli_w.dumps(settings))

    def start(self, sender):
        """Returns once the users of `sender`, which may serve nothing, are served by the other site."""
        cloud, peers = self.service("cloud"), {name: f"127.0.0.1:{free_port()}" for name in self.nodes}
        self.cluster.coordinator.start()
        for name, node in self.nodes.items():
            with self.editing(name) as settings:
                [link] = settings["links"]
                link["address"] = peers[link["node"]]
                settings["proxy"] = {
                    "listen": f"127.0.0.1:{self.ports[name]}",
                    "peer_listen": peers[name],
                    "service": self.service(name),
                    "cloud": cloud,
                }
                if name == sender:
                    settings["max_load"], receiver = 0.0, link["node"]
            command = [sys.executable, "-m", "fogward", "proxy", "--config", node.config]
            self.proxies[name] = self.enter_context(subprocess.Popen(command, env=self.environments[name]))
            self.callback(self.proxies[name].terminate)
            node.start(self.environments[name])
            self.callback(lambda node=node: print(node.log))
        self.cluster.wait_for_plan(in_force=True)
        wait_for(lambda: self.ask(sender) == receiver, f"{sender} to forward to {receiver}")

    def ask(self, name, body=None):
        """The answer to a GET, or with a body to a POST; or what went wrong. Nothing is tried again."""
        connection = http.client.HTTPConnection("127.0.0.1", self.ports[name], timeout=30)
        try:
            connection.request("POST" if body else "GET", "/", body)
            response = connection.getresponse()
            self.headers = response.headers
            return response.read().decode() if response.status == 200 else f"status {response.status}"
        except (OSError, http.client.HTTPException) as error:
            return repr(error)
        finally:
            connection.close()

    @contextlib.contextmanager
    def user_of(self, name):
        """Gives the answers so far to one who keeps asking."""
        answers, done = [], threading.Event()

        def keep_asking():
            while not done.wait(0.01):
                answers.append(self.ask(name))

        (user := threading.Thread(target=keep_asking)).start()
        try:
            yield answers
        finally:
            done.set()
            user.join()


@pytest.fixture
def sites(release, haproxy, folder):
    with Sites(release, folder) as made:
        yield made


@pytest.mark.parametrize(("sender", "receiver"), [("old", "new"), ("new", "old")])
def test_a_released_site_and_one_of_today_forward_to_each_other(sites, sender, receiver):
    sites.start(sender)
    for body in ["", " was sent this"] * 10:
        assert sites.ask(sender, body) == receiver + body
        assert sites.headers["Fogward-Served-By"] == receiver
        assert "Fogward-Quote" not in sites.headers


def test_a_node_of_today_takes_over_a_proxy_that_a_release_started(sites):
    sites.start(sender="old")
    node = sites.nodes["old"]
    with sites.user_of("old") as answers:

        def comes_to_be_served_by(name):
            since = len(answers)
            wait_for(lambda: answers[since:][-20:] == [name] * 20, f"requests to be served by {name}")

        comes_to_be_served_by("new")
        assert node.stop(signal.SIGTERM) == 0
        node.log_file.write_text("")
        node.start().wait_for_log("steering the proxy")
        comes_to_be_served_by("new")
        # One change needs new rules, and the other a new configuration.
        with sites.editing("old") as settings:
            del settings["max_load"]
            settings["proxy"]["service"] = sites.service("moved")
        node.process.send_signal(signal.SIGHUP)
        comes_to_be_served_by("moved")
    # With no plan it may use the cloud, and its new rules may come before its new configuration.
    assert set(answers) <= {"new", "cloud", "old", "moved"}
    assert sites.proxies["old"].poll() is None
