"""Units of time, length and area, and conversion between them."""

import re

from torchhawkes.errors import InputError

SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 * 86400.0 / 12,
    "years": 365.25 * 86400.0,
}
METRES = {"m": 1.0, "km": 1000.0, "feet": 0.3048, "yards": 0.9144, "miles": 1609.344}
SQUARE_METRES = {"acres": 4046.8564224, "hectares": 1e4} | {f"{k}2": v**2 for k, v in METRES.items()}

_ALIASES = {
    alias: name
    for name, aliases in {
        "milliseconds": "ms millisecond",
        "seconds": "s sec secs second",
        "minutes": "min mins minute",
        "hours": "h hr hrs hour",
        "days": "d day",
        "weeks": "w wk week",
        "months": "month",
        "years": "y yr yrs year",
        "m": "metre metres meter meters",
        "km": "kilometre kilometres kilometer kilometers",
        "feet": "ft foot",
        "yards": "yd yard",
        "miles": "mi mile",
        "acres": "ac acre",
        "hectares": "ha hectare",
    }.items()
    for alias in aliases.split()
}


def unit_name(unit: str, known: dict[str, float], option: str) -> str:
    """The standard spelling of `unit`, which must be one of `known`."""
    text = str(unit).strip().lower()
    squared = re.fullmatch(r"(?:square|sq)[ _]?(\w+)|([a-z]+)\^?[2²]", text)
    side = (squared[1] or squared[2]) if squared else text
    name = _ALIASES.get(side, side) + ("2" if squared else "")
    if name not in known:
        raise InputError(f"{option}: unknown unit {unit!r}; use one of {', '.join(known)}")
    return name


def duration(value: float | str, time_unit: str | None) -> float:
    """A duration such as "1 day" or "6h" in `time_unit`. A bare number is in that unit already."""
    if not isinstance(value, str):
        return float(value)
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\s*([a-z]*)\s*", value.lower())
    if match is None or not value.strip():
        raise InputError(f"{value!r} is not a duration; write a number and a unit, such as '1 day'")
    count = float(match[1] or 1)
    if not match[2]:
        return count
    seconds = count * SECONDS[unit_name(match[2], SECONDS, f"duration {value!r}")]
    if time_unit is None:
        raise InputError(f"cannot convert {value!r}: the unit of the times is unknown; set data.time_unit")
    return seconds / SECONDS[time_unit]


def length_factor(unit: str | None, space_unit: str | None) -> float:
    """What a length in `unit` is multiplied by to be in `space_unit`. None means it is already."""
    return 1.0 if unit is None else METRES[unit_name(unit, METRES, "length")] / _metres(space_unit, unit)


def area_factor(unit: str | None, space_unit: str | None) -> float:
    """What an area in `unit` is multiplied by to be in `space_unit` squared. None means it is already."""
    if unit is None:
        return 1.0
    return SQUARE_METRES[unit_name(unit, SQUARE_METRES, "area")] / _metres(space_unit, unit) ** 2


def _metres(space_unit: str | None, wanted_for: str) -> float:
    if space_unit is None:
        raise InputError(
            f"cannot convert {wanted_for}: the unit of the coordinates is unknown; set data.space_unit"
        )
    return METRES[space_unit]
