"""The pair loop: one tile's events, as rows, against whole tiles, as vectors of columns.

Each pair is visited once and serves both its events. Of two tiles, the one with the longer reach supplies
the rows, so a tile need only search its own reach, and an outlier's long reach costs only its own row.
"""

from collections.abc import Iterator
from enum import Enum, auto

from torchhawkes_kernels.cpu import tiles as layout
from torchhawkes_kernels.cpu.tiles import FACTOR, LOCAL, PADDED, RANK, REACH, TIED, TILE, WIDE
from torchhawkes_kernels.cpu.trace import (
    FLOAT64,
    Value,
    Variable,
    cases,
    constant,
    loop,
    select,
    set_bits,
    stack_array,
    when,
)
from torchhawkes_kernels.cpu.tree import Box, Tree, exponent
from torchhawkes_kernels.cpu.vector_math import (
    count_bits,
    exp2,
    fma,
    maximum,
    native_lanes,
    reduce,
    sum_each,
)


class Times(Enum):
    """What is known of the times in a pair of tiles. Most pairs of tiles then need no mask."""

    ANY = auto()
    SAME_TILE = auto()
    DISTINCT = auto()
    ROWS_LATER = auto()
    COLUMNS_LATER = auto()


class TileRows:
    """Accumulates one tile's terms: the sums going forward, or their gradients going backward."""

    def __init__(self, tree: Tree, tile: Value, *, backward: bool) -> None:
        self.tree, self.tiles, self.tile, self.backward = tree, tree.tiles, tile, backward
        self.dtype = tree.tiles.events.dtype
        self.lanes = native_lanes(self.dtype)
        self.zero = constant(0.0, self.dtype, self.lanes)
        self.outputs = range(len(tree.axes) - 1 if backward else 1)
        # Each row keeps whole vectors of partial sums, which `finish` adds up once.
        self.row_sums = stack_array(self.dtype, TILE, len(self.outputs), self.lanes)
        for row in range(TILE):
            for output in self.outputs:
                self.row_sums.store(self.zero, row, output)
        self.exponent_total, self.time_total = Variable(self.zero), Variable(self.zero)
        self.row_count = Variable(constant(0))

    def add_own_tile(self) -> None:
        for wide in cases(self.tiles.flags.load(self.tile, WIDE).differs(0)):
            shifts = None if wide else [constant(-0.0, self.dtype) for _ in self.tree.axes]
            self._add_tile(self.tile, constant(2**TILE - 1), shifts, Times.SAME_TILE)

    def add_near_tiles(self) -> None:
        tree, flags, box = self.tree, self.tiles.flags, self.tree.box(self.tile)

        def owned(others: Value, reaches: Value) -> Value:
            return (reaches < box.reach) | (reaches.equals(box.reach) & (others < self.tile))

        for other in tree.listed(tree.search(box, owned)):
            other_box = tree.box(other)
            reaches = maximum(self._row_vector(REACH), other_box.reach.to(self.dtype))
            for wide in cases((flags.load(self.tile, WIDE) | flags.load(other, WIDE)).differs(0)):
                if wide:
                    points = [self.tiles.points.load(self.tile, axis, lanes=TILE) for axis in tree.axes]
                    distances = tree.distance(Box(points, points, box.reach), other_box).to(self.dtype)
                    self._add_tile(other, (distances < reaches).bits(), None, Times.ANY)
                else:
                    shifts, distances = self._local_distances(box, other_box)
                    rows = (distances < reaches).bits()
                    for times in self._time_cases(other, box, other_box):
                        self._add_tile(other, rows, shifts, times)

    def finish(self) -> None:
        sums, totals, share = self.tiles.sums, self.tiles.totals, self.tree.share
        for output in self.outputs:
            total = sum_each([self.row_sums.load(row, output, lanes=self.lanes) for row in range(TILE)])
            sums.add(total, share, self.tile, output)
        if self.backward:
            totals.add(reduce(self.exponent_total.value).to(FLOAT64), share, layout.EXPONENT_TOTAL)
            totals.add(reduce(self.time_total.value).to(FLOAT64), share, layout.TIME_TOTAL)
        else:
            totals.add((self.row_count.value * TILE).to(FLOAT64), share, layout.PAIRS)

    def _row_vector(self, field: int) -> Value:
        return self.tiles.events.load(self.tile, field, lanes=TILE)

    def _local_distances(self, box: Box, other: Box) -> tuple[list[Value], Value]:
        """Return the other tile's origin in this tile's frame, and each row's distance from its box."""
        shifts, gaps = [], []
        for axis, scale in enumerate(self.tree.scales):
            low, high = (((x[axis] - box.low[axis]) * scale).to(self.dtype) for x in (other.low, other.high))
            rows = self._row_vector(LOCAL + axis)
            shifts.append(low)
            gaps.append(maximum(maximum(low - rows, rows - high), 0.0))
        return shifts, -exponent(gaps, self.tree.trigger, signed=False)[0]

    def _time_cases(self, other: Value, box: Box, other_box: Box) -> Iterator[Times]:
        flags = self.tiles.flags
        rows_later = box.low[0] > other_box.high[0]
        unmasked = rows_later | (other_box.low[0] > box.high[0])
        if not self.tree.trigger:
            unmasked |= (flags.load(self.tile, TIED) & flags.load(other, TIED)).equals(0)
        for plain in cases(unmasked & (flags.load(self.tile, PADDED) | flags.load(other, PADDED)).equals(0)):
            if plain and self.tree.trigger:
                for later in cases(rows_later):
                    yield Times.ROWS_LATER if later else Times.COLUMNS_LATER
            else:
                yield Times.DISTINCT if plain else Times.ANY

    def _add_tile(self, other: Value, rows: Value, shifts: list[Value] | None, times: Times) -> None:
        """Add the given rows' terms with `other`. Without `shifts`, differences are taken in float64."""
        events, points, lanes = self.tiles.events, self.tiles.points, self.lanes
        self.row_count.value += count_bits(rows)
        with when(rows.differs(0)):
            for start in loop(0, TILE, lanes):
                if shifts is None:
                    columns = [points.load(other, axis, start, lanes=lanes) for axis in self.tree.axes]
                else:
                    columns = [
                        events.load(other, LOCAL + a, start, lanes=lanes) + x for a, x in enumerate(shifts)
                    ]
                ranks, factors = (events.load(other, field, start, lanes=lanes) for field in (RANK, FACTOR))
                sums = [
                    Variable(self.tiles.sums.load(self.tree.share, other, k, start, lanes=lanes))
                    for k in self.outputs
                ]
                for row in set_bits(rows):
                    offsets = self._offsets(row, columns, shifts is None, times)
                    self._add_terms(row, offsets, ranks, factors, sums, times)
                for output, total in enumerate(sums):
                    self.tiles.sums.store(total.value, self.tree.share, other, output, start)

    def _offsets(self, row: Value, columns: list[Value], wide: bool, times: Times) -> list[Value]:
        """Return the columns minus the row in space, and in time the lag, positive if its sign is known."""
        offsets = []
        for axis, (column, scale) in enumerate(zip(columns, self.tree.scales, strict=True)):
            array, field = (self.tiles.points, axis) if wide else (self.tiles.events, LOCAL + axis)
            own = array.load(self.tile, field, row)
            backwards = axis == 0 and self.tree.trigger and times in (Times.ROWS_LATER, Times.SAME_TILE)
            offset = own - column if backwards else column - own
            offsets.append((offset * scale).to(self.dtype) if wide else offset)
        return offsets

    def _add_terms(
        self,
        row: Value,
        offsets: list[Value],
        ranks: Value,
        factors: Value,
        sums: list[Variable],
        times: Times,
    ) -> None:
        trigger = self.tree.trigger
        power, time_part = exponent(offsets, trigger, signed=times is Times.ANY)
        terms = exp2(power)
        rank, factor = (self.tiles.events.load(self.tile, field, row) for field in (RANK, FACTOR))
        if times is Times.ANY:
            terms = select(ranks.differs(rank), terms, 0.0)
        elif times is Times.SAME_TILE:
            terms = select(ranks < rank, terms, 0.0)

        # The smoother's term counts for both events, the trigger's only for the later.
        to_row: Value | None = terms
        to_columns: Value | None = terms
        if not trigger:
            factors = factors + factor
        elif times is Times.ANY:
            to_row, to_columns = select(ranks < rank, terms, 0.0), select(ranks < rank, 0.0, terms)
            factors = select(ranks < rank, factor, factors)
        elif times is Times.COLUMNS_LATER:
            to_row = None
        else:
            to_columns, factors = None, factor

        if not self.backward:
            if to_row is not None:
                self.row_sums.add(to_row, row, 0)
            if to_columns is not None:
                sums[0].value += to_columns
            return
        weighted = terms * factors
        self.exponent_total.value = fma(weighted, power, self.exponent_total.value)
        self.time_total.value = fma(weighted, time_part, self.time_total.value)
        for output, offset in enumerate(offsets[1:]):
            row_sum = self.row_sums.load(row, output, lanes=self.lanes)
            self.row_sums.store(fma(weighted, offset, row_sum), row, output)
            sums[output].value = fma(-weighted, offset, sums[output].value)
