"""The solutions of a stage's levels, to be visited forwards or backwards."""

from collections.abc import Callable, Iterator

from fe_opt.parallel import Array

type Advance = Callable[[int, Array | None], Array]
type Visit = tuple[int, Array | None, Array]


class Trajectory:
    """The sequence xₙ = advance(n, xₙ₋₁), visited as (n, xₙ₋₁, xₙ). This one keeps all in memory.

    Attributes:
        keeps_all: Whether any level can be read or written by its number.
    """

    keeps_all = True

    def __init__(self, levels: int) -> None:
        self.levels = levels
        self._arrays: dict[int, Array] = {}

    def __getitem__(self, level: int) -> Array:
        return self._arrays[level]

    def __setitem__(self, level: int, array: Array) -> None:
        self._arrays[level] = array

    def require_backward(self) -> None:
        """Raise if `backward` is not possible."""

    def compute(self, advance: Advance) -> Iterator[Visit]:
        """Compute the sequence, first to last."""
        before = None
        for level in range(self.levels):
            self[level] = after = advance(level, before)
            yield level, before, after
            before = after

    def forward(self, advance: Advance) -> Iterator[Visit]:
        """Visit the computed sequence again, first to last."""
        before = None
        for level in range(self.levels):
            after = self[level]
            yield level, before, after
            before = after

    def backward(self, advance: Advance) -> Iterator[Visit]:
        """Visit the computed sequence, last to first."""
        after = self[self.levels - 1]
        for level in range(self.levels - 1, 0, -1):
            before = self[level - 1]
            yield level, before, after
            after = before
        yield 0, None, after
