"""Checks of a trigger, a background or a location prior of your own.

Each raises an `AssertionError` that says what is wrong, so it serves in a script or under pytest.
"""

from torchhawkes.testing.background import check_background
from torchhawkes.testing.location_prior import check_location_prior
from torchhawkes.testing.trigger import check_trigger

__all__ = ["check_background", "check_location_prior", "check_trigger"]
