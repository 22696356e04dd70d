"""The time zones of a trace. Only the gaps between times matter, so only a mixture of zones can mislead."""

from fogward.scenario.tables.text import quoted
from protocol.errors import InputError

# Without CST and IST, each of which is the name of several zones.
_HOURS_EAST = {
    name: hours
    for names, hours in {
        "PST": -8,
        "PDT MST": -7,
        "MDT": -6,
        "EST": -5,
        "EDT": -4,
        "Z UT UTC GMT WET": 0,
        "CET MEZ WEST BST": 1,
        "CEST MESZ EET": 2,
        "EEST MSK": 3,
        "JST KST": 9,
        "AEST": 10,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
    }.items()
    for name in names.split()
}
UTC, NO_ZONE = "UTC", ""


def seconds_east(name: str) -> int:
    return 3600 * _HOURS_EAST.get(name, 0)


class Zones:
    """The zones of all the files of a trace. Those whose offset is known count as one, `UTC`."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._first or (name in _HOURS_EAST and UTC in self._first)

    def meet(self, name: str, where: str) -> None:
        self._first.setdefault(UTC if name in _HOURS_EAST else name, where)
        unknown = next((zone for zone in self._first if zone not in (UTC, NO_ZONE)), None)
        if unknown and len(self._first) > 1:
            raise InputError(
                f"{self._first[unknown]}: the offset of the zone {quoted(unknown)} is not known, and other "
                "times are in another zone; write each zone as an offset, such as +01:00"
            )

    @property
    def warnings(self) -> list[str]:
        if len(self._first) < 2:
            return []
        return [
            f"{self._first[NO_ZONE]}: this time has no zone, though others have, and was read as UTC; "
            "if it is local time, add its offset, such as +01:00"
        ]
