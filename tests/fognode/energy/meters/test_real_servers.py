"""Servers that others wrote: Prometheus's node_exporter, and lighttpd for Shelly's kind of login."""

import socket
import subprocess

import pytest

from fognode.energy.meters import MeterError
from tests.daemons import free_port, wait_for
from tests.deploy.tools import tool
from tests.fognode.energy.meters.powercap import two_sockets

pytestmark = pytest.mark.live


def start(stack, port, *command):
    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
    wait_for(is_listening)


async def test_node_exporter(stack, meter, tmp_path):
    exporter, port = tool("prometheus-node-exporter", "prometheus-node-exporter"), free_port()
    two_sockets(tmp_path / "class/powercap", 50)
    (sensor := tmp_path / "class/hwmon/hwmon0").mkdir(parents=True)
    (sensor / "name").write_text("power_meter\n")
    (sensor / "power1_average").write_text("87500000\n")
    flags = ["--collector.disable-defaults", "--collector.rapl", "--collector.hwmon"]
    start(stack, port, exporter, *flags, f"--path.sysfs={tmp_path}", f"--web.listen-address=127.0.0.1:{port}")
    page = f"http://127.0.0.1:{port}/metrics#"

    assert await meter(page + "node_hwmon_power_average_watt").read() == (87.5, None)
    packages = meter(page + "node_rapl_package_joules_total")
    assert await packages.read() == (None, 100)
    two_sockets(tmp_path / "class/powercap", 80)
    assert await packages.read() == (None, 160)
    assert await meter(page + 'node_rapl_dram_joules_total{index="1"}').read() == (None, 8)
    with pytest.raises(MeterError, match=r"include node_hwmon_power_average_watt, .*node_rapl_package"):
        await meter(page + "power").read()


@pytest.mark.parametrize("method", ["digest", "basic"])
async def test_a_login(stack, meter, tmp_path, method):
    lighttpd, port = tool("lighttpd", "lighttpd"), free_port()
    (tmp_path / "rpc").mkdir()
    (tmp_path / "rpc/Switch.GetStatus").write_text('{"apower": 9.5}')
    (tmp_path / "users").write_text("admin:p@ss word\n")
    (tmp_path / "conf").write_text(f"""
        server.modules = ("mod_auth", "mod_authn_file")
        server.bind = "127.0.0.1"
        server.port = {port}
        server.document-root = "{tmp_path}"
        auth.backend = "plain"
        auth.backend.plain.userfile = "{tmp_path}/users"
        auth.require = ("/" => (
            "method" => "{method}", "algorithm" => "SHA-256", "realm" => "shelly", "require" => "valid-user"
        ))
    """)
    start(stack, port, lighttpd, "-D", "-f", tmp_path / "conf")
    plug = f"127.0.0.1:{port}/rpc/Switch.GetStatus?id=0"

    right = meter(f"http://admin:p%40ss%20word@{plug}")
    assert [(await right.read()).watts for _ in range(3)] == [9.5] * 3
    for login in ("", "admin:wrong@"):
        with pytest.raises(MeterError, match="missing or wrong"):
            await meter(f"http://{login}{plug}").read()
