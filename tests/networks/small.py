"""A three-site network in which the cap, the links and the cloud all matter."""

import numpy as np

from fognode.model.site import Site
from fogward.scenario.model import Links, Scenario


def small_network():
    sites = (
        Site(
            id="hub",
            arrival_rate=703.7,
            service_rate=411.3,
            cloud_rtt_ms=93.7,
            max_load=371.9,
            user_rtt_ms=4.3,
        ),
        Site(id="east", arrival_rate=151.1, service_rate=387.7, cloud_rtt_ms=107.9, user_rtt_ms=6.1),
        Site(id="west", arrival_rate=33.3, service_rate=219.1, cloud_rtt_ms=121.3, max_load=117.7),
    )
    links = Links(np.array([0, 1, 0, 2]), np.array([1, 0, 2, 0]), np.array([17.3, 17.3, 11.9, 11.9]))
    return Scenario("small", sites, links)
