"""Checks of the options that several parts share."""

import math
from numbers import Integral

from torchhawkes.errors import InputError


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Refuse an option that is not a whole number in the given range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")


def checked_seed(seed: int) -> int:
    check_count("seed", seed, 0)
    check_count("seed", seed, 0, 2**63 - 1)
    return int(seed)


def check_workers(workers: int | None) -> None:
    if workers is not None:
        check_count("workers", workers, 1)
