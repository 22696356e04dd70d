"""Reading a server's power meter. These only parse: whether a reading is believable is judged elsewhere."""

from pathlib import Path

from fognode.config.meter import MeterSetting, meter_url
from fognode.energy.meters.commands import CommandMeter, NvidiaMeter
from fognode.energy.meters.meter import Meter, MeterError
from fognode.energy.meters.rapl import RaplMeter

__all__ = ["Meter", "MeterError", "meter_of"]


def meter_of(setting: MeterSetting, folder: Path) -> Meter:
    """`setting` has passed `meter_fault`. A command runs in `folder`. Nothing is opened until a read."""
    if not isinstance(setting, str):
        return CommandMeter(setting, folder)
    if setting == "rapl":
        return RaplMeter()
    if setting == "nvidia":
        return NvidiaMeter(folder)
    from fognode.energy.meters.web import WebMeter

    return WebMeter(meter_url(setting))
