"""A real etcd on loopback, of one member or several, for tests and benchmarks."""

import shutil
import signal
import subprocess

import tomli_w

from tests.daemons import Daemon, fetch, free_port, wait_for


def make_certificates(folder):
    """ca, etcd and client, which it signs, and stranger. Each as .crt and .key, and as .pem with both."""

    def make(name, *options):
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
        ]
        command += ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        (folder / f"{name}.pem").write_text(
            "".join((folder / f"{name}.{end}").read_text() for end in ("crt", "key"))
        )

    make("ca")
    make("stranger")
    for name in ("etcd", "client"):
        make(name, "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")


class Etcd:
    """With `tls` it asks every client for a certificate. Leaving the `with` block kills it."""

    def __init__(self, folder, members=1, tls=False):
        self.folder, self.tls = folder, tls
        folder.mkdir(exist_ok=True)
        self.ports = [free_port() for _ in range(members)]
        self.urls = [f"http{'s' * tls}://127.0.0.1:{port}" for port in self.ports]
        self.processes = {}
        self._peers = [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        if tls:
            make_certificates(folder)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def settings(self):
        """The [store] table that reaches it."""
        files = {"ca": str(self.folder / "ca.crt"), "certificate": str(self.folder / "client.pem")}
        return {"etcd": self.urls, **(files if self.tls else {})}

    def start(self):
        """Start every member that is not running, and wait until they serve."""
        cluster = ",".join(f"m{number}={peer}" for number, peer in enumerate(self._peers))
        secure = [
            "--cert-file=etcd.crt",
            "--key-file=etcd.key",
            "--trusted-ca-file=ca.crt",
            "--client-cert-auth",
        ]
        for number in set(range(len(self.urls))) - self.processes.keys():
            url, peer = self.urls[number], self._peers[number]
            command = ["etcd", f"--name=m{number}", f"--initial-cluster={cluster}", *secure * self.tls]
            command += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
            command += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
            with (self.folder / f"m{number}.log").open("a") as log:
                self.processes[number] = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        wait_for(lambda: all(map(self._serves, range(len(self.urls)))), f"etcd; see {self.folder}")
        return self

    def kill(self, *members):
        for number in members or list(self.processes):
            process = self.processes.pop(number)
            process.send_signal(signal.SIGKILL)
            process.wait()

    def lose_data(self):
        self.kill()
        for data in self.folder.glob("*.etcd"):
            shutil.rmtree(data)

    def _serves(self, number):
        if self.tls:
            return "serving client" in (self.folder / f"m{number}.log").read_text()
        return fetch(self.ports[number], "/health")[0] == 200


def add_standby(cluster, etcd):
    """Put a cluster that is not yet started on etcd, with a second coordinator that has only the key."""
    first, port, http_port = cluster.coordinator, free_port(), free_port()
    first.append(tomli_w.dumps({"store": etcd.settings}))
    home = first.config.parent.with_name("standby")
    home.mkdir()
    shutil.copy(first.config.with_name("coordinator.key"), home)
    text = first.config.read_text().replace(f":{cluster.port}", f":{port}")
    (home / "coordinator.toml").write_text(text.replace(f":{first.http_port}", f":{http_port}"))
    for node in cluster.nodes.values():
        addresses = f'["127.0.0.1:{cluster.port}", "127.0.0.1:{port}"]'
        node.config.write_text(node.config.read_text().replace(f'"127.0.0.1:{cluster.port}"', addresses))
    cluster.standbys.append(Daemon("coordinator", home / "coordinator.toml", http_port))
    return cluster.standbys[-1]
