"""A live network of two sites with their proxies, one service that a test can break, and steady users."""

import contextlib
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import tomli_w
from msgspec import structs

from fogward.scenario.generate import generated_city
from tests.certificates import certificates
from tests.daemons import Cluster, fetch, free_port, wait_for


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.path == "/healthz" else self.server.status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def proxied_network(folder, privacy="standard"):
    """Gives the `Cluster`, once its first site has measured traffic. Set `service.status` to break it."""
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(Cluster(generated_city(2), folder, privacy, node_http=True))
        cluster.service = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), _Handler))
        cluster.service.status, served = 200, f"127.0.0.1:{cluster.service.server_port}"
        threading.Thread(target=cluster.service.serve_forever).start()
        stack.callback(cluster.service.shutdown)
        peers = {name: f"127.0.0.1:{free_port()}" for name in cluster.nodes}
        [tls] = certificates(folder, "authority", "site")
        for name, node in cluster.nodes.items():
            settings, node.port = tomllib.loads(node.config.read_text()), free_port()
            for link in settings["links"]:
                link["address"] = peers[link["node"]]
            settings["proxy"] = {
                "listen": f"127.0.0.1:{node.port}",
                "peer_listen": peers[name],
                "service": served,
                "cloud": served,
                "health_path": "/healthz",
                "access_log": "access.log",
                "tls": structs.asdict(tls),
            }
            node.config.write_text(tomli_w.dumps(settings))
            command = [sys.executable, "-m", "fogward", "proxy", "--config", node.config]
            node.proxy = stack.enter_context(subprocess.Popen(command))
            stack.callback(node.proxy.terminate)
        cluster.start().wait_for_plan()
        first, done = next(iter(cluster.nodes.values())), threading.Event()

        def ask():
            while not done.wait(0.05):
                fetch(first.port, "/")

        threading.Thread(target=ask).start()
        stack.callback(done.set)
        wait_for(lambda: (first.get("/v1/traffic") or {}).get("predicted_mean_ms"), "a forecast")
        yield cluster
