"""How a source writes its numbers and dates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Spelling:
    """The options of `read_events` that also govern columns read later. None means not known."""

    decimal: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    time_zone: str | None = None
