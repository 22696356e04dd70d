"""What is kept of a server's power across a restart."""

import dataclasses
import json

import pytest

from fognode.model.measurements import Tier
from fognode.routing.state import RoutingState
from fognode.storage.power import PowerFile
from fognode.telemetry.model_view import model_view
from tests.fognode.estimation.metered import Metered, stated_of


def started(file, meter="plug", address="127.0.0.1:1"):
    state = RoutingState(dataclasses.replace(stated_of(), addresses={Tier.LOCAL: (address,)}), 0)
    state.own.power.use_meter(meter)
    (kept := PowerFile(file, "default", state)).recall()
    return state, kept


async def learned(file):
    (state, kept), server = started(file), Metered()
    server.model = state.own.power
    server.run(30)
    server.sleep_and_wake()
    await kept.remember()
    return state, kept


async def test_a_restart_keeps_the_figures_of_the_same_service_and_meter(tmp_path):
    file = tmp_path / "state.json"
    before, after = (model_view(state, 0).power for state in ((await learned(file))[0], started(file)[0]))
    for key in ("static_w", "dynamic_j", "sleep_w"):
        assert getattr(after, key).value == pytest.approx(getattr(before, key).value, rel=1e-3)
    assert (after.wake_seconds, after.wake_j) == (8, before.wake_j)
    assert started(file)[0].planned_site.can_sleep
    for other, wake_seconds in (({"meter": "rapl"}, 8), ({"address": "127.0.0.1:2"}, None)):
        state, _ = started(file, **other)
        assert not state.planned_site.can_sleep and model_view(state, 0).power.wake_seconds == wake_seconds


@pytest.mark.parametrize(
    "damage", [{"format": 9}, {"sums": [[50, 0, 0, 0, 0, 0]]}, {"sums": [[1] * 6] * 99}, {"sleep_w": -1}]
)
async def test_a_damaged_file_is_told_of_and_stops_nothing(tmp_path, caplog, damage):
    await learned(file := tmp_path / "state.json")
    stored = file.with_name("state-power.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | damage))
    assert not started(file)[0].planned_site.can_sleep
    assert "state-power.json" in caplog.text


async def test_a_file_that_cannot_be_written_is_told_of_once(tmp_path, caplog):
    (file := tmp_path / "state.json").with_name("state-power.json").mkdir()
    _, kept = await learned(file)
    await kept.remember()
    assert caplog.text.count("cannot write") == 1
