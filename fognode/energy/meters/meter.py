"""What every kind of meter shares."""

import asyncio
import math
from abc import ABC, abstractmethod

from fognode.model.draw import Reading
from protocol.errors import FogwardError

READ_SECONDS = 5.0  # a choice: room for a slow BMC or a lost packet, and half of Prometheus's own default
WATT_HOUR = 3600.0  # in joules


class MeterError(FogwardError):
    """There is no reading. It quotes no URL, argument, answer or library's error: any may hold a password."""


class Meter(ABC):
    def __init__(self, name: str) -> None:
        self._name = name
        self.is_simulated = False  # by its own last answer

    def __str__(self) -> str:
        """Safe to show."""
        return self._name

    async def read(self) -> Reading:
        """One call at a time. Raises MeterError, whose text begins with the meter's name."""
        try:
            async with asyncio.timeout(READ_SECONDS):
                reading = await self._read()
        except TimeoutError:
            fault = f"gave no reading within {READ_SECONDS:g} s; try it by hand, from this host"
        except MeterError as error:
            fault = str(error)
        else:
            if all(each is None or math.isfinite(each) for each in reading):
                return reading
            fault = "gives a value that is not a finite number; check its sensor"
        raise MeterError(f"{self} {fault}")

    async def aclose(self) -> None:  # noqa: B027 (most kinds hold nothing open)
        """Let go of any connection."""

    @abstractmethod
    async def _read(self) -> Reading:
        """Raises MeterError, whose text reads on from the meter's name."""
