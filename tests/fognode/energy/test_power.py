"""The loop that reads a meter, run fast."""

import asyncio
import logging
from contextlib import AsyncExitStack

import pytest

from fognode.energy import power
from fognode.energy.meters import MeterError
from fognode.model.draw import Reading
from fognode.routing.state import RoutingState
from protocol.runtime.timer import now
from tests.fognode.config.test_power import configured
from tests.fognode.haproxy.bench import until

NO_PROXY = "arrival_rate = 10\nservice_rate = 40\ncloud_rtt_ms = 100\n"


class FakeMeter:
    def __init__(self, answer):
        self.answer, self.is_closed = answer, False

    def __str__(self):
        return "fake"

    async def read(self):
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer or await asyncio.Future()

    async def aclose(self):
        self.is_closed = True


@pytest.mark.parametrize("answer", [None, MeterError("fake is off"), RuntimeError("hunter2")])
async def test_a_meter_that_hangs_or_fails_is_told_once_and_the_draws_go_on(
    tmp_path, monkeypatch, caplog, answer
):
    meter, draws = FakeMeter(answer), []
    for name, value in {"READ_SECONDS": 0.01, "PROMPT_SECONDS": 0.005, "meter_of": lambda *_: meter}.items():
        monkeypatch.setattr(power, name, value)
    monkeypatch.setattr("fognode.estimation.power.model.FIRST_SECONDS", 0.03)
    keys = f"{NO_PROXY}static_w = 9\ndynamic_j = 0.1\n"
    plain, metered = (
        configured(tmp_path, keys + more, "").services["default"] for more in ("", 'power_meter = "rapl"')
    )
    server = power.ServerPower("default", RoutingState(metered.stated, 0), lambda: "awake", lambda: 10, print)
    server.on_draw = draws.append
    server.configure(metered, tmp_path)
    async with AsyncExitStack() as stack:
        stack.enter_context(caplog.at_level(logging.INFO, "fognode"))
        began = now()
        server.start(stack)
        await until(lambda: len(draws) > 8)
        assert "the meter fake" in server.fault and server.watts == 10
        assert caplog.text.count("the meter fake") == 1 and "hunter2" not in caplog.text
        assert all(draw.joules == pytest.approx(10 * draw.seconds) and not draw.is_measured for draw in draws)
        if answer is not None:
            meter.answer = Reading(12.0)
            await until(lambda: "reads again" in caplog.text)
            assert (server.fault, server.watts) == (None, 12)
        server.configure(plain, tmp_path)
        await until(lambda: meter.is_closed and server.watts == 10)
        assert server.fault is None and sum(draw.seconds for draw in draws) <= now() - began
