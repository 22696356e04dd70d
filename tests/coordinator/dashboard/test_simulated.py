"""The demo's plug, from a node's meter to each place that shows its energy."""

import subprocess
import sys

from playwright.sync_api import expect

from fogward.experiments.demo.plug import STATUS_PATH
from tests.daemons import fogward_command, free_port
from tests.powered import powered_cluster


def test_a_simulated_meter_is_called_so_wherever_its_energy_is_shown(tmp_path, visit):
    plug = f"127.0.0.1:{free_port()}"
    serve = f"-m fogward demo serve --listen 127.0.0.1:{free_port()} --service-rate 9 --simulated-plug {plug}"
    with powered_cluster(tmp_path) as cluster, subprocess.Popen([sys.executable, *serve.split()]) as demo:
        try:
            hub, centre = cluster.coordinator, cluster.nodes["centre"]
            centre.set(power_meter=f"http://{plug}{STATUS_PATH}?id=0")
            tab = visit(cluster.start(), expected=["net::ERR_"])
            expect(tab.tile("Power (simulated)")).to_be_visible()
            expect(tab.tile("Energy saved (simulated)")).to_be_visible()
            assert hub.get("/v1/status")["energy"]["simulated"] is True
            assert "Energy (simulated): " in fogward_command("status", "--config", hub.config).stdout
            for daemon in hub, centre:
                assert "Simulated: " in fogward_command("energy", "--config", daemon.config).stdout
        finally:
            demo.terminate()
