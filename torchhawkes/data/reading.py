"""Reading a file or a DataFrame into Events."""

from typing import Any

from torchhawkes.data.events import Events


def read_events(
    source: Any,
    *,
    time: Any = None,
    coords: Any = None,
    group: Any = None,
    time_unit: Any = None,
    space_unit: Any = None,
    window: Any = None,
    **_: Any,
) -> Events:
    import pandas as pd

    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    coords = [c for c in "xy" if c in frame] if coords is None else list(coords)
    return Events(
        frame[time or "time"].to_numpy(),
        frame[coords].to_numpy(float),
        columns={c: frame[c].to_numpy() for c in frame},
        groups=None if group is None else frame[group].to_numpy(),
        time_unit=time_unit,
        space_unit=space_unit,
        window=window,
    )
