"""Two sites behind real proxies, and users who send them a steady demand."""

import asyncio
import contextlib

import aiohttp
import numpy as np

from fognode.model.site import Site
from fogward.experiments.demo.users import send_all
from fogward.experiments.loadtest.trial import calls_of
from fogward.experiments.simulation.workload import draw_workload
from fogward.scenario.model import Links, Scenario


def two_sites(busy=60.0):
    """Requests take 500 ms, beside which the delays of a loaded machine are small."""
    sites = tuple(
        Site(id=name, arrival_rate=rate, service_rate=40, workers=20, cloud_rtt_ms=2000)
        for name, rate in (("centre", busy), ("docks", 5))
    )
    return Scenario("two", sites, Links.both_ways(np.array([[0, 1]]), np.array([400.0])))


@contextlib.asynccontextmanager
async def demand(bed, *rates):
    """Evenly spaced requests of equal work, so that the truth is known after a few seconds."""
    replies, workload = [], draw_workload(np.array(rates, float), 250, 0, 1, burstiness=0, service_cv=0)
    users = asyncio.create_task(send_all(calls_of(workload, bed), replies.append, 60))
    try:
        yield replies
    finally:
        users.cancel()
        await asyncio.gather(users, return_exceptions=True)


async def plan_of(bed):
    async with aiohttp.ClientSession() as session, session.get(bed.plan_url) as response:
        return (await response.json())["nodes"]
