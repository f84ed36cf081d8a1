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

    The convex problem has a linear model, in which measurements take the place of some states.

    Args:
        linear_f, linear_h: That model: functions of (x, u, p, y), affine in x. For a continuous
            model, `linear_f` is a rate, like f.
        state_map: A function of (y, u, p) that gives the state. It replaces the two above.
        depth: How many measurements y holds, as rows, newest last.
        steps: A count of evenly spaced λ from 0 to 1, or the values. `[0]` is the convex estimator.
        adaptive: Lets the number of steps follow the change between successive solutions.
        shrink: Multiplies that number after a small change, and divides it after a large one.
        small_change, large_change: Those changes, in standard deviations.
        max_steps: The most steps that it may choose.
        linear_R: Measurement variances for the linear model, if they are not those of R.

    Example:
        >>> cube = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: x**3, states=1)
        >>> path = fm.Homotopy(state_map=lambda y, u, p: np.cbrt(y[-1]))
        >>> mhe = fm.MHE(cube, horizon=5, Q=1, R=1e-6, x0=0, P0=1, homotopy=path)
        >>> mhe.step(8.0).x.round(3)
        array([2.])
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
