"""Meters on the node's own host: RAPL, NVIDIA and commands."""

import asyncio
import os
from pathlib import Path

import psutil
import pytest

from fognode.energy.meters import MeterError
from fognode.energy.meters.rapl import RaplMeter
from tests.fognode.energy.meters.powercap import RANGE, two_sockets, zone
from tests.fognode.haproxy.bench import until


async def test_rapl_counts_each_joule_once(tmp_path):
    rapl, totals = RaplMeter(tmp_path), []
    zone(tmp_path, "intel-rapl:2", "psys", 0)
    for joules in (50, 150):
        two_sockets(tmp_path, joules)
        zone(tmp_path, "intel-rapl-mmio:0", "package-0", joules * 10**6)
        totals.append((await rapl.read()).joules)
    assert totals[1] - totals[0] == 220


async def test_rapl_prefers_the_platform_and_undoes_a_wrap(tmp_path):
    rapl, totals = RaplMeter(tmp_path), []
    for step, microjoules in enumerate((RANGE - 3 * 10**6, 4 * 10**6, 5 * 10**6)):
        two_sockets(tmp_path, step)
        zone(tmp_path, "intel-rapl:2", "psys", microjoules)
        totals.append((await rapl.read()).joules)
    assert totals == [0, 7, 8]


async def test_rapl_says_why_it_cannot_be_read_and_recovers(tmp_path, monkeypatch):
    def refuse(_path):
        raise PermissionError  # which no mode of a file gives to root

    rapl = RaplMeter(tmp_path)
    with pytest.raises(MeterError, match="virtual machine"):
        await rapl.read()
    zone(tmp_path, "intel-rapl:0", "package-0", "")
    with pytest.raises(MeterError, match="cannot be read"):
        await rapl.read()
    two_sockets(tmp_path, 1)
    with monkeypatch.context() as patch, pytest.raises(MeterError, match="only by root"):
        patch.setattr(Path, "read_text", refuse)
        await rapl.read()
    assert (await rapl.read()).joules == 0


async def test_nvidia_sums_every_gpu_or_none(meter, tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\ncat gpus\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (tmp_path / "gpus").write_text("61.25\n38.75\n")
    assert await meter("nvidia").read() == (100, None)
    for text in ("61.25\n[N/A]\n", ""):
        (tmp_path / "gpus").write_text(text)
        with pytest.raises(MeterError, match="does not report its power"):
            await meter("nvidia").read()


@pytest.mark.parametrize(
    ("text", "watts"),
    [("41.5", 41.5), (" 41,5 W", 41.5), ("212 Watts", 212), ("1500mW", 1.5), ("0,125 kW", 125), ("-2", -2)],
)
async def test_a_command_prints_watts(meter, text, watts):
    assert await meter(("echo", text)).read() == (watts, None)


@pytest.mark.parametrize(
    ("command", "fault"),
    [
        (("echo", "hunter2"), "one number"),
        (("echo", "5 Wh"), "one number"),
        (("echo", "$((1+1))"), "one number"),
        (("echo", "1,250"), "thousands or decimals"),
        (("echo", "1e999"), "not a finite number"),
        (("true",), "one number"),
        (("yes", "hunter2"), "over 4,096 bytes"),
        (("sh", "-c", "echo 5; echo hunter2 >&2; exit 3"), "status 3"),
        (("./absent -P hunter2",), "its own item"),
        (("./absent", "hunter2"), "No such file"),
    ],
)
async def test_a_command_that_fails_is_explained_without_its_arguments(meter, command, fault):
    with pytest.raises(MeterError, match=fault) as caught:
        await meter(command).read()
    assert "hunter2" not in str(caught.value)


async def test_a_command_that_is_given_up_on_is_killed_with_its_children(meter, tmp_path):
    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    reading = asyncio.create_task(meter(("sh", "-c", "sleep 600 & echo $! > new; mv new pid; wait")).read())
    await until((tmp_path / "pid").exists)
    child = psutil.Process(int((tmp_path / "pid").read_text()))
    reading.cancel()
    await asyncio.wait([reading])
    await until(lambda: has_ended(child))
