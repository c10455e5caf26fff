"""What was understood of a set of events, and which location prior suits them."""

import re
import shlex
from dataclasses import dataclass

import numpy as np

from torchhawkes.data.columns import name_key
from torchhawkes.data.events import Events
from torchhawkes.data.rounding import Grid, distinct_rows, find_grid, time_resolution

# Shares of events that repeat a place (or time): enough to matter on a grid, and enough by itself.
_SOME_REPEATS = 0.01
_MANY_REPEATS = 0.2
_SIZE_COLUMNS = (
    (r"radius", "locations=disc locations.radius={}", ""),
    (r"acres?$", "locations=disc locations.area={}", "acres"),
    (r"hectares?$|(area|size)ha$", "locations=disc locations.area={}", "hectares"),
    (r"(area|size)(km2|sqkm)$", "locations=disc locations.area={}", "km2"),
    (r"^(burne?d?|fire)?area$|^(fire|discovery|final)?size$", "locations=disc locations.area={}", "UNIT"),
    (
        r"^(horizontal|loc|location|position|coordinate|gps)?(error|err|sd|sigma|accuracy|uncertainty)"
        r"(k?m|inmeters)?$|^(erh|errh)$",
        "locations=gaussian locations.sd={}",
        "",
    ),
)


@dataclass(frozen=True)
class Description:
    """Facts about events, as text and as values.

    Attributes:
        facts: a line of text for each topic.
        notes: warnings from reading the events.
        looks_rounded: whether the places are too coarse to be fitted as exact.
        suggestions: overrides to try, the likeliest first.
    """

    facts: dict[str, str]
    notes: list[str]
    looks_rounded: bool
    suggestions: list[str]

    def short(self) -> str:
        """A few lines to print before a fit. It leaves out the notes, which a fit lists as warnings."""
        return _lines(
            [(t, self.facts[t]) for t in ("Events", "Dropped", "Time", "Place", "Groups") if t in self.facts]
        )

    def long(self) -> str:
        """Every fact, note and suggestion."""
        notes = [("Note", note) for note in self.notes]
        return _lines([*self.facts.items(), *notes, *(("Try", line) for line in self.suggestions)])


def describe(events: Events) -> Description:
    """Look events over, in about the time that it takes to sort them."""
    times, locations = events.to_numpy()
    count, has_places = len(events), locations.shape[1] > 0
    ties = count - len(np.unique(times))
    repeats, grid = 0, None
    placed = np.isfinite(locations).all(1)
    locations = locations[placed]
    if has_places:
        places, counts = distinct_rows(locations)
        located = events if placed.all() else events.subset(placed)
        repeats, grid = len(locations) - len(places), find_grid(located, places, counts)
    looks_rounded = repeats > len(locations) * (_SOME_REPEATS if grid else _MANY_REPEATS)
    resolution = time_resolution(events)

    facts = {"Events": f"{count:,}" + (f" from {events.source.path}" if events.source else "")}
    if events.dropped:
        facts["Dropped"] = "; ".join(f"{n:,} ({reason})" for reason, n in events.dropped.items())
    if count:
        facts["Time"], facts["Window"] = _time_facts(events)
    facts["Place"] = _place_fact(events) + ("" if placed.all() else f"; blank in {(~placed).sum():,} rows")
    if events.groups is not None:
        sizes = [
            f"{label} ({n:,})" for label, n in zip(*np.unique(events.groups, return_counts=True), strict=True)
        ]
        facts["Groups"] = ", ".join(sizes[:12]) + (
            f" and {len(sizes) - 12:,} more" if len(sizes) > 12 else ""
        )
    facts["Ties"] = f"{ties:,} with the time of another event" + (
        f"; times come in steps of {resolution}" if resolution else ""
    )
    if has_places and count:
        spans = " by ".join(f"{span:.5g}" for span in np.ptp(locations, axis=0))
        copies = len(locations) - len(distinct_rows(np.column_stack([times[placed], locations]))[0])
        facts["Extent"] = f"{spans} {events.space_unit or ''}".strip()
        facts["Repeats"] = f"{repeats:,} with the place of another event, {copies:,} with its time too"
        facts["Rounding"] = _rounding_fact(grid, looks_rounded, events.space_unit)
    if events.columns:
        facts["Columns"] = ", ".join(events.columns)

    suggestions = _size_suggestions(events) if has_places else []
    if looks_rounded:
        suggestions.insert(0 if grid else len(suggestions), _box_suggestion(grid))
    if not (has_places and placed.all()):
        suggestions.append("locations=polygon locations.regions=FILE.geojson locations.column=COLUMN")
    if not placed.all():
        suggestions.append("locations=mixed locations.column=COLUMN locations.priors=...")
    coarse_dates = resolution in ("1 day", "1 week", "1 month", "1 year")
    if resolution and (coarse_dates or ties > count * _MANY_REPEATS):
        suggestions.append(f"times=interval times.resolution={shlex.quote(resolution)}")
    return Description(facts, list(events.notes), looks_rounded, suggestions)


def _lines(pairs: list[tuple[str, str]]) -> str:
    """Control characters in a file's text must not reach the terminal."""
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", f"{topic:<9} {text}") for topic, text in pairs)


def _time_facts(events: Events) -> tuple[str, str]:
    times, axis = events.to_numpy()[0], events.time_axis

    def shown(time: float) -> str:
        if axis.origin is None:
            return f"{time:.10g}"
        return str(axis.to_dates(time).astype("datetime64[s]")).replace("T", " ") + " UTC" * axis.utc

    start, end = events.window or (times.min(), times.max())
    unit = f"in {axis.unit}" if axis.unit else "unit unknown (set data.time_unit)"
    names = " + ".join(events.roles.get("time", ["times"]))
    time = f"{names}: {shown(times.min())} to {shown(times.max())}, {unit}"
    extent = f"{shown(start)} to {shown(end)}" if events.window else "first event to last"
    return time, f"{extent}, {end - start:.6g} {axis.unit or 'long'}"


def _place_fact(events: Events) -> str:
    if not events.coordinate_names:
        return "no coordinates"
    names = ", ".join(events.roles.get("coordinates") or events.coordinate_names)
    unit = f"in {events.space_unit}" if events.space_unit else "unit unknown (set data.space_unit)"
    return f"{names}: {events.projection.description if events.projection else 'flat coordinates'}, {unit}"


def _rounding_fact(grid: Grid | None, looks_rounded: bool, unit: str | None) -> str:
    if grid is None:
        return (
            "no grid, but many events share a place, as at district centres" if looks_rounded else "none seen"
        )
    cell = f"{' by '.join(f'{width:.3g}' for width in grid.widths)} {unit or ''}".strip()
    found = f"a grid of {cell}" if grid.decimals is None else f"{grid.decimals} decimal degrees, about {cell}"
    return found if looks_rounded else f"{found}, fine enough that few events share a place"


def _box_suggestion(grid: Grid | None) -> str:
    if grid is None:
        return "locations=box locations.width=WIDTH"
    if grid.decimals is not None:
        return f"locations=box locations.decimals={grid.decimals}"
    if max(grid.widths) > 1.5 * min(grid.widths):
        return f"locations=box locations.width=[{','.join(f'{w:.3g}' for w in grid.widths)}]"
    width = float(np.exp(np.log(grid.widths).mean()))
    rounded = next(r for digits in (1, 2, 3) if abs((r := float(f"{width:.{digits}g}")) / width - 1) < 0.03)
    return f"locations=box locations.width={rounded:g}"


def _size_suggestions(events: Events) -> list[str]:
    """A prior for each column of numbers that is named like a size or an error."""
    suggestions = []
    for name, values in events.columns.items():
        kinds = [kind for kind in _SIZE_COLUMNS if re.search(kind[0], name_key(name))]
        if not kinds or values.dtype.kind not in "iuf" or not (values > 0).any():
            continue
        _, template, unit = kinds[0]
        if stated := re.search(r"(?i)[ _(\[](k?m)[)\]]?$|in(meters)$", name):
            unit = unit or (stated[1] or "m").lower()
        # Names are matched without their punctuation, which a shell or Hydra would trip over.
        typed = re.sub(r"\W+", "_", name).strip("_")
        line = template.format(typed) + (f" locations.unit={unit}" if unit else "")
        if blanks := int(np.isnan(values).sum()):
            line += f"  # {blanks:,} are blank: add "
            line += f"""data.fill="['{typed}=VALUE']" or data.where="['{typed}!=']\""""
        suggestions.append(line)
    return suggestions
