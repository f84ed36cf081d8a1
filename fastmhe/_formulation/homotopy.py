"""The settings of a homotopy."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._formulation.options import check_callable, check_positive

MAX_HOMOTOPY_STEPS = 1000
MAX_DEPTH = 1000


@dataclass(frozen=True, eq=False)
class Homotopy:
    """Starts each sample from a convex problem, so that a bad guess cannot trap the estimate.

    Give the linear stand-ins `linear_f(x, u, p, y)` and `linear_h(x, u, p, y)`, affine in x, or
    `state_map(y, u, p)`, from which they are computed. y holds the last `depth` measurements as
    rows, newest last. For a continuous model, `linear_f` is a rate, like f.

    `steps` is a count of evenly spaced λ from 0 to 1, or the values themselves; `[0]` is the
    convex estimator. With `adaptive`, the number of steps is multiplied by `shrink` when
    successive solutions differ by less than `small_change` standard deviations, and divided by it
    when by more than `large_change`, up to `max_steps`. `linear_R` gives the convex end
    measurement variances of its own.
    """

    linear_f: Callable | None = None
    linear_h: Callable | None = None
    state_map: Callable | None = None
    depth: int = 1
    steps: int | Sequence[float] = 5
    adaptive: bool = False
    _: KW_ONLY
    shrink: float = 0.5
    small_change: float = 1.0
    large_change: float = 10.0
    max_steps: int = 16
    linear_R: ArrayLike | None = None

    def __post_init__(self) -> None:
        names = ("linear_f", "linear_h", "state_map")
        given = [name for name in names if getattr(self, name) is not None]
        for name in given:
            check_callable(self, name)
        if not given:
            raise ValueError("A Homotopy needs linear_f, linear_h or state_map.")
        if self.state_map and len(given) > 1:
            raise ValueError(f"Give a Homotopy either state_map or {given[0]}, not both.")
        checks.whole(self.depth, "Homotopy's depth", 1, MAX_DEPTH)
        checks.whole(self.max_steps, "Homotopy's max_steps", 1, MAX_HOMOTOPY_STEPS)
        check_positive(self, "shrink", "small_change", "large_change")
        if self.shrink >= 1:
            raise ValueError(f"Homotopy's shrink is {self.shrink:g}. It must be below 1.")
        if self.small_change > self.large_change:
            raise ValueError(
                f"Homotopy's small_change is {self.small_change:g}. "
                f"It must not exceed large_change, which is {self.large_change:g}."
            )
        intervals = len(self._schedule()) - 1
        if checks.flag(self.adaptive, "Homotopy's adaptive") and np.ndim(self.steps):
            raise ValueError("An adaptive Homotopy chooses its own λ. Give steps as a count.")
        if self.adaptive and intervals > self.max_steps:
            raise ValueError(
                f"Homotopy's steps is {self.steps}, which needs max_steps of at least {intervals}."
            )

    def _schedule(self) -> checks.Array:
        values = checks.real_array(self.steps, "Homotopy's steps")
        if not values.ndim:
            count = checks.whole(self.steps, "Homotopy's steps", 2, MAX_HOMOTOPY_STEPS)
            return np.linspace(0, 1, count)
        if not (
            values.ndim == 1
            and 0 < len(values) <= MAX_HOMOTOPY_STEPS
            and 0 <= values[0] <= values[-1] <= 1
            and (np.diff(values) > 0).all()
        ):
            raise ValueError(
                f"Homotopy's steps is {self.steps!r}. Give a count, or rising values from 0 to 1."
            )
        return values
