"""The demo's simulated plug, and its day."""

from pathlib import Path
from random import Random

import aiohttp
import pytest

from fognode.config.addresses import Address
from fognode.energy.meters import meter_of
from fogward.experiments.demo.plug import SET_PATH, STATUS_PATH, SimulatedPlug
from fogward.experiments.demo.service import DemoService, serving
from fogward.experiments.demo.users import by_day, shifting_calls

ANY_PORT = Address("127.0.0.1", 0)


async def test_the_plug_meters_the_service_and_switches_it():
    now, switches = 0.0, []
    plug = SimulatedPlug(360, service_rate=10, wake_seconds=5, on_switch=switches.append, clock=lambda: now)
    service = DemoService("park", None, lambda _: 1.0, plug=plug)
    async with (
        service.serving(ANY_PORT) as address,
        serving(plug.handle, ANY_PORT) as plug_address,
        aiohttp.ClientSession() as session,
    ):
        meter = meter_of(f"http://{plug_address}{STATUS_PATH}?id=0", Path())

        async def get(url):
            async with session.get(f"http://{url}") as response:
                return response.status

        assert "simulated" in str(meter)
        now = 10
        assert await get(address) == 200
        assert await meter.read() == pytest.approx((360 + 36, 3600 + 36))
        assert meter.is_simulated
        assert await get(f"{plug_address}{SET_PATH}?id=0&on=maybe") == 404
        await get(f"{plug_address}{SET_PATH}?id=0&on=false")
        now = 20
        assert await meter.read() == pytest.approx((18, 3636 + 180))
        for now in 20, 24:  # noqa: B007 (the clock reads it)
            await get(f"{plug_address}{SET_PATH}?id=0&on=true")
            assert await get(f"{address}/healthz") == 503
        now = 26
        assert await get(f"{address}/healthz") == 200
        assert await meter.read() == pytest.approx((360, 3816 + 5 * 720 + 360))
        assert switches == [False, True]
        await meter.aclose()


def test_a_day_falls_from_noon_to_a_tenth_at_midnight():
    dues = [call.due for call in by_day(shifting_calls(["a"], 200, 0, 1, 100, Random(1)), 100, Random(2))]
    noon, midnight = (sum(start <= due < start + 4 for due in dues) for start in (0, 48))
    assert (noon, midnight) == pytest.approx((800, 83), rel=0.3)
