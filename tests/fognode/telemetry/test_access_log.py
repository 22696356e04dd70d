"""The access log's file, when it is rotated, full or not being read."""

import dataclasses
import json
import os
from functools import partial
from pathlib import Path

import pytest

from fognode.telemetry import access_log
from fognode.telemetry.access_log import AccessLog
from tests.daemons import wait_for
from tests.fognode.haproxy.bench import until


@pytest.fixture
async def writing(bench):
    """Gives a log at a path, what feeds it, and a line from a real proxy."""
    site = await bench.site("centre", access_log="-")
    await site.call()
    await until(lambda: site.lines)

    def to(path):
        log, static = AccessLog(), dataclasses.replace(site.static, access_log=path)
        bench.stack.callback(log.close)
        return log, partial(log.take, static), site.lines[0]

    return to


async def test_a_rotated_file_is_begun_afresh(writing, folder):
    _, take, line = writing(path := folder / "access.log")
    for name in ("first", "second"):
        take(line)
        wait_for(lambda: path.exists() and path.read_text())
        assert json.loads(path.rename(folder / name).read_text())["status"] == 200


async def test_lines_that_a_full_disk_or_the_proxy_loses_are_counted(writing, caplog):
    log, take, line = writing(Path("/dev/full"))
    for each in (line, line, "5 events dropped"):
        take(each)
    wait_for(lambda: log.dropped == 7 and "No space left" in caplog.text)


async def test_a_stalled_reader_costs_lines_and_never_blocks(writing, folder, monkeypatch):
    monkeypatch.setattr(access_log, "MOST_WAITING", 100)
    os.mkfifo(pipe := folder / "pipe")
    log, take, line = writing(pipe)
    for _ in range(1000):
        take(line)
    assert log.dropped >= 800
    with pipe.open() as reader:
        assert len([json.loads(reader.readline()) for _ in range(1000 - log.dropped)]) >= 100
