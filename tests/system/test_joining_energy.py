"""`fogward join` with a meter and the two commands, against a real coordinator."""

import stat

from fognode.config.node import read_config
from tests.daemons import free_port
from tests.joined import Network, Program, Site


def test_a_meter_is_tried_before_the_token_is_spent_and_its_password_stays_private(folder):
    with Network(folder) as network:
        network.coordinator.start()
        network.callback(network.coordinator.stop)
        token, site, plug = network.invite(), Site(folder, "docks"), f"127.0.0.1:{free_port()}"
        flags = [
            *("--power-meter", f"http://admin:hunter2@{plug}/simulated/rpc/Switch.GetStatus?id=0"),
            *("--on-sleep", "echo 'good night'", "--on-wake", "./absent", "--cloud-j", "2"),
        ]
        refused = site.join(token, *flags)
        assert refused.returncode == 2 and "cannot be reached" in refused.stderr
        assert not site.folder.exists()

        serve = f"demo serve --listen 127.0.0.1:{site.service_port} --service-rate 9 --simulated-plug {plug}"
        network.run(Program(folder / "service.log", *serve.split())).says("is serving")
        joined = site.join(token, *flags)
    assert "The meter reads 40.0 W" in joined.stdout
    assert "on_wake is not found" in joined.stderr and "on_sleep" not in joined.stderr
    assert "hunter2" not in refused.stdout + refused.stderr + joined.stdout + joined.stderr
    assert stat.S_IMODE(site.config.stat().st_mode) == 0o600
    config = read_config(site.config)
    assert (config.can_sleep, config.on_sleep, config.cloud_j) == (True, ("echo", "good night"), 2)
