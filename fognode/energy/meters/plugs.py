"""What Shelly and Tasmota plugs answer. The shape tells them apart, and a plug's channels are summed."""

import json
from typing import Any

from fognode.energy.meters.meter import WATT_HOUR, MeterError
from fognode.model.draw import Reading

WATT_MINUTE = 60.0  # in joules
URLS = (
    "end the URL with /rpc/Switch.GetStatus?id=0 for a Shelly, /meter/0 for a first-generation one, "
    "/cm?cmnd=Status%208 for Tasmota, or #METRIC for a Prometheus page"
)
LOGIN = (
    "its password is missing or wrong, so begin the URL with http://admin:PASSWORD@, "
    "or for Tasmota end it with &user=admin&password=PASSWORD"
)


def plug_reading(body: bytes) -> tuple[Reading, bool]:
    """And whether the plug says that it is simulated, as the demo's does."""
    try:
        status = json.loads(body, parse_int=float)
    except (ValueError, RecursionError):
        raise MeterError(f"does not answer in JSON; {URLS}") from None
    if not isinstance(status, dict):
        status = {}
    if "WARNING" in status and "password" in str(status["WARNING"]):  # an old Tasmota's 401
        raise MeterError(f"refuses to answer; {LOGIN}")
    channels = _tasmota(status) or _shelly(status)
    if not channels:
        raise MeterError(f"answers with no power in it; check that this model measures power, and {URLS}")
    totals = [each.joules for each in channels if each.joules is not None]
    joules = sum(totals) if len(totals) == len(channels) else None
    return Reading(sum(each.watts or 0.0 for each in channels), joules), status.get("simulated") is True


def _tasmota(status: dict[str, Any]) -> list[Reading]:
    match status:
        case {"StatusSNS": {"ENERGY": {"Power": power} as energy}}:
            joules = 1000 * WATT_HOUR * _sum(energy["Total"]) if "Total" in energy else None
            return [Reading(_sum(power), joules)]
    return []


def _shelly(status: dict[str, Any]) -> list[Reading]:
    """The status is one component's, or the whole device's."""
    if own := _component(status):
        return [own]
    parts = [part for key, part in status.items() if ":" in key]  # such as switch:0
    for key in ("meters", "emeters"):  # the first generation's
        parts += status[key] if isinstance(status.get(key), list) else []
    return [reading for part in parts if (reading := _component(part))]


def _component(status: object) -> Reading | None:
    match status:
        case {"apower": watts, "aenergy": {"total": total}}:  # Switch and PM1
            return Reading(_number(watts), WATT_HOUR * _number(total))
        case {"apower": watts} | {"act_power": watts} | {"total_act_power": watts}:  # EM1 and EM
            return Reading(_number(watts))
        case {"power": _, "is_valid": False}:  # from here on, the first generation's
            raise MeterError("says that its own reading is not valid; if that lasts, replace the plug")
        case {"power": watts, "total": total, "total_returned": _}:  # an emeter
            return Reading(_number(watts), WATT_HOUR * _number(total))
        case {"power": watts, "total": total}:
            return Reading(_number(watts), WATT_MINUTE * _number(total))
        case {"power": watts}:
            return Reading(_number(watts))
    return None


def _sum(value: object) -> float:
    """Tasmota gives a list where it has several channels."""
    return sum(map(_number, value)) if isinstance(value, list) and value else _number(value)


def _number(value: object) -> float:
    if not isinstance(value, float):
        raise MeterError("gives no number for its power or energy; if that lasts, calibrate or restart it")
    return value
