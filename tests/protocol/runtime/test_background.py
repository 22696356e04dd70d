"""Nothing that a daemon writes holds up its event loop."""

import asyncio
import subprocess
import sys

from protocol.errors import FogwardError
from protocol.runtime import writer
from protocol.runtime.logs import WAITING_LINES
from tests.protocol.wire import until


async def test_only_the_latest_value_counts_as_stored():
    written, stored, disk = [], [], asyncio.Event()

    async def write(value):
        written.append(value)
        await disk.wait()

    background = writer.Writer(write, stored.append, "")
    background.submit("first")
    await until(lambda: written)
    background.submit("passed over")
    background.submit("last")
    disk.set()
    await until(lambda: stored)
    assert (written, stored) == (["first", "last"], ["last"])


async def test_a_failed_write_is_tried_again_and_logged_once(monkeypatch, caplog):
    monkeypatch.setattr(writer, "RETRY_SECONDS", 0)
    stored, faults = [], ["the disk is full"] * 5

    async def write(_value):
        if faults:
            raise FogwardError(faults.pop())

    background = writer.Writer(write, stored.append, "plans wait")
    background.submit("state")
    await until(lambda: stored)
    assert (caplog.text.count("the disk is full; plans wait"), background.trouble) == (1, None)


def test_a_log_that_nobody_reads_stops_nothing():
    program = f"""
import logging
from protocol.runtime.logs import configure_logging
from protocol.runtime.settings import Log
configure_logging(Log())
for _ in range({WAITING_LINES + 1000}):
    logging.info("x" * 1000)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as process:
        try:
            assert process.wait(60) == 0
        finally:
            process.kill()
