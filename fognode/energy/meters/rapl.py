"""The energy counters of this host's Intel or AMD processors, from Linux's powercap tree."""

from pathlib import Path

from fognode.energy.meters.meter import Meter, MeterError
from fognode.model.draw import Reading
from protocol.runtime.tasks import off_loop

POWERCAP = Path("/sys/class/powercap")


class RaplMeter(Meter):
    def __init__(self, tree: Path = POWERCAP) -> None:
        super().__init__("rapl")
        self._tree = tree
        self._ranges: dict[Path, int] = {}  # where each zone's counter wraps round
        self._last: dict[Path, int] = {}
        self._microjoules = 0

    async def _read(self) -> Reading:
        try:
            self._ranges = self._ranges or await off_loop(_zones, self._tree)
            counts = await off_loop(_counts, list(self._ranges))
        except PermissionError:
            raise MeterError(
                f"may be read only by root, as it can reveal a processor's secrets; let this user's group "
                f"read {self._tree}/intel-rapl:*/energy_uj, or name an exporter that runs as root"
            ) from None
        except (OSError, ValueError):
            self._ranges, self._last = {}, {}
            raise MeterError(f"has a zone in {self._tree} that cannot be read; check dmesg") from None
        for zone, count in counts.items():
            step = count - self._last.get(zone, count)
            self._microjoules += step if step >= 0 else step + self._ranges[zone]
        self._last = counts
        return Reading(None, self._microjoules / 1e6)


def _zones(tree: Path) -> dict[Path, int]:
    """Those that cover the most and do not overlap, with their ranges.

    A package holds its core and uncore, but not its dram. psys holds them all, though some boards
    leave it at zero. intel-rapl-mmio is a second view of the same packages.
    """
    names = {zone: (zone / "name").read_text().strip() for zone in tree.glob("intel-rapl:*")}
    platform = [zone for zone, name in names.items() if name == "psys" and _integer(zone, "energy_uj")]
    zones = platform[:1] or [zone for zone, name in names.items() if name.startswith(("package", "dram"))]
    if not zones:
        raise MeterError(
            f"finds no counter in {tree}; run `modprobe intel_rapl_msr`, "
            "or use another meter, as a virtual machine or an ARM board must"
        )
    return {zone: _integer(zone, "max_energy_range_uj") for zone in zones}


def _counts(zones: list[Path]) -> dict[Path, int]:
    return {zone: _integer(zone, "energy_uj") for zone in zones}


def _integer(zone: Path, file: str) -> int:
    return int((zone / file).read_text())
