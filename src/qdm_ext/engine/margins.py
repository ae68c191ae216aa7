"""Blocks with a margin: each cell is handed the cells of a grid that it is linked to, in whichever block they lie."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links


@dataclass(frozen=True, eq=False)
class Margin:
    """How an operand on the grid `source` serves the cells of the grid `target`. Both are given by their sizes.

    If it `averages`, a function gets each cell's weighted mean. Otherwise it gets the source's series of the block and
    its margin, and under `rows_of(name)` the rows (cells, k) of those that each cell is linked to, or -1.
    """

    source: Mapping[str, int]
    target: Mapping[str, int]
    links: Links
    averages: bool

    @property
    def source_dims(self) -> tuple[str, ...]:
        """The dimensions of the source's grid."""
        return tuple(self.source)

    @property
    def target_dims(self) -> tuple[str, ...]:
        """Those of the target's."""
        return tuple(self.target)

    @cached_property
    def reach(self) -> int:
        """About how many series a block must hold for each of its cells."""
        most = int(np.diff(self.links.starts).max())
        return max(round(most * min(math.prod(self.source.values()) / math.prod(self.target.values()), 1)), 1)

    def needed(self, where: Mapping[str, slice]) -> tuple[Links, Array, Array]:
        """Give the links of a block of the target, and the row and the column of each one's source."""
        rows, columns = (np.arange(size)[where[dim]] for dim, size in self.target.items())
        links = self.links.to((rows[:, None] * [*self.target.values()][1] + columns).ravel())
        return links, *np.divmod(links.sources, [*self.source.values()][1])

    def part(self, where: Mapping[str, slice]) -> tuple[dict[str, slice], "Margin"]:
        """Give the box of the source that a block needs, and the margin from that box to the block."""
        links, *places = self.needed(where)
        used = [own[links.weights > 0] for own in places]
        box = [slice(int(own.min()), int(own.max()) + 1) if own.size else slice(0, 1) for own in used]
        sizes = [cut.stop - cut.start for cut in box]
        sources = np.where(links.weights > 0, (places[0] - box[0].start) * sizes[1] + places[1] - box[1].start, 0)
        source, target = (
            dict(zip(self.source, sizes, strict=True)),
            {d: where[d].stop - where[d].start for d in self.target},
        )
        return dict(zip(self.source, box, strict=True)), Margin(
            source, target, replace(links, sources=sources), self.averages
        )


def rows_of(name: str) -> str:
    """Name the input that says where each cell's linked series are."""
    return f"{name}:rows"
