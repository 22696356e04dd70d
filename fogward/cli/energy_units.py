"""Amounts of energy as a person reads them, from a minute of one server to a year of a network."""

UNITS = (("MWh", 1e3), ("kWh", 1.0), ("Wh", 1e-3))


def amount(kwh: float) -> str:
    unit, size = unit_for(abs(kwh))
    return f"{number(kwh / size)} {unit}"


def unit_for(kwh: float) -> tuple[str, float]:
    """Its name, and its size in kWh."""
    return next((unit for unit in UNITS if kwh >= unit[1]), UNITS[-1])


def number(value: float) -> str:
    return f"{value:z,.2f}" if abs(value) >= 0.1 or value == 0 else f"{value:z.4f}"
