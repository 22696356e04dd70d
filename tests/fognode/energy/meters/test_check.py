"""What `fogward check` says of a meter, and of a server that sleeps."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from fognode.energy.meters import Meter, MeterError, glance
from fognode.model.draw import Reading
from fognode.supervision.checkup import check_site
from tests.daemons import free_port, wait_for
from tests.fognode.energy.rig import HIGH, LOW, Rig


class Total(Meter):
    """Its total is a function of a clock, which moves only while `glance` waits."""

    def __init__(self, monkeypatch, joules_at):
        super().__init__("total")
        self.joules_at, self.seconds = joules_at, 0.0
        monkeypatch.setattr(glance, "now", lambda: self.seconds)
        monkeypatch.setattr(glance, "asyncio", SimpleNamespace(sleep=self.wait))

    async def wait(self, seconds):
        self.seconds += seconds

    async def _read(self):
        return Reading(None, self.joules_at(self.seconds))


@pytest.mark.parametrize(
    "joules_at",
    [lambda at: 40 * at, lambda at: 200 * ((at + 4.5) // 5), lambda at: 40 * at + 9000 * (at < 0.5)],
    ids=["smooth", "in steps", "restarted"],
)
async def test_watts_are_found_from_a_total(monkeypatch, joules_at):
    assert await glance.watts_now(Total(monkeypatch, joules_at)) == pytest.approx(40)


async def test_a_total_that_stands_still_is_not_zero_watts(monkeypatch):
    with pytest.raises(MeterError, match="did not rise"):
        await glance.watts_now(Total(monkeypatch, lambda _: 5.0))


async def test_check_reads_the_meter_and_fails_a_server_only_while_it_is_awake(haproxy, folder):
    async def found():
        findings = {each.subject: each for each in await check_site(rig.small.config)}
        return findings["proxy.service"], findings["power_meter"]

    with contextlib.ExitStack() as stack:
        rig = Rig(stack, folder, LOW, proxy=True, power_meter=["cat", "watts"])
        rig.reach("asleep")
        service, meter = await found()
        assert service.verdict == meter.verdict == "warning" and "asleep" in service.text

        (rig.folder / "broken").touch()
        rig.small.set(arrival_rate=HIGH)
        rig.reach("failed")
        async with asyncio.timeout(30):  # a check may come during one of the retries
            while not any(each.subject == "on_wake" for each in await check_site(rig.small.config)):
                rig.reach("failed")

        (rig.folder / "broken").unlink()
        rig.reach("awake")
        wait_for(lambda: rig.ask() == "s1")
        assert [each.verdict for each in await found()] == ["ok", "failed"]

        (rig.folder / "watts").write_text("41.5\n")
        text = rig.small.config.read_text()  # which the node is not told to read again
        rig.small.config.write_text(text.replace(rig.service.address, f"127.0.0.1:{free_port()}"))
        service, meter = await found()
        assert service.verdict == "failed" and meter[1:] == ("ok", "the command cat reads 41.5 W")
