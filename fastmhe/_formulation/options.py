"""The small objects that configure an estimator. Each checks what it can on its own."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks

MAX_HOMOTOPY_STEPS = 1000
MAX_DEPTH = 1000


def _check_positive(option: Any, *names: str, or_zero: bool = False) -> None:
    for name in names:
        label = f"{type(option).__name__}'s {name}"
        value = checks.positive(getattr(option, name), label, or_zero=or_zero)
        object.__setattr__(option, name, value)


def _check_callable(option: Any, name: str) -> None:
    if not callable(getattr(option, name)):
        raise TypeError(
            f"{type(option).__name__}'s {name} must be a function, not {getattr(option, name)!r}."
        )


@dataclass(frozen=True)
class Parameter:
    """Marks a model parameter for estimation, starting from its value in the model.

    `variance` is that of the starting value, and `drift` the variance added at each sample.
    """

    variance: float
    drift: float = 0.0
    bounds: tuple[float | None, float | None] | None = None

    def __post_init__(self) -> None:
        _check_positive(self, "variance", "drift", or_zero=True)
        checks.bounds(self.bounds, "Parameter's bounds", 1, "parameter")
        if self.bounds is not None:  # a copy, since the caller may change a list
            sides = tuple(
                None if side is None else np.ravel(side).tolist()[0] for side in self.bounds
            )
            object.__setattr__(self, "bounds", sides)


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ g(x, u, p) ≤ upper at every sample. Equal sides make an equality.

    A `penalty` makes it soft: each unit of violation then costs that much.
    """

    g: Callable
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    penalty: ArrayLike | None = None

    def __post_init__(self) -> None:
        _check_callable(self, "g")
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs lower, upper or both.")
        if self.penalty is not None:
            for penalty in checks.real_array(self.penalty, "Constraint's penalty").flat:
                checks.positive(penalty, "Constraint's penalty")


@dataclass(frozen=True)
class Huber:
    """Quadratic up to `delta` standard deviations and linear beyond. Choose it for outliers."""

    delta: float

    def __post_init__(self) -> None:
        _check_positive(self, "delta")


@dataclass(frozen=True)
class L1:
    """`weight` times the absolute whitened residual. Choose it for rare jumps."""

    weight: float = 1.0

    def __post_init__(self) -> None:
        _check_positive(self, "weight")


@dataclass(frozen=True)
class Deadband:
    """Free within `width` standard deviations and linear beyond. Choose it for quantisation."""

    width: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        _check_positive(self, "width", or_zero=True)
        _check_positive(self, "weight")


Loss = Huber | L1 | Deadband


@dataclass(frozen=True)
class DeadZoneArrival:
    """A least-squares arrival cost with a dead zone and a variable forgetting factor.

    `d1` bounds the model's relative error and `d2` the disturbance. A larger `n0` forgets slower.
    """

    d1: float
    d2: float
    n0: float

    def __post_init__(self) -> None:
        _check_positive(self, "d1", "d2", or_zero=True)
        _check_positive(self, "n0")


@dataclass(frozen=True)
class ForgettingArrival:
    """A least-squares arrival cost that forgets when the fit is poor.

    A larger `sigma` forgets slower. Forgetting stops where the trace of P would pass `cap`.
    """

    sigma: float
    cap: float

    def __post_init__(self) -> None:
        _check_positive(self, "sigma", "cap")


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
            _check_callable(self, name)
        if not given:
            raise ValueError("A Homotopy needs linear_f, linear_h or state_map.")
        if self.state_map and len(given) > 1:
            raise ValueError(f"Give a Homotopy either state_map or {given[0]}, not both.")
        checks.whole(self.depth, "Homotopy's depth", 1, MAX_DEPTH)
        checks.whole(self.max_steps, "Homotopy's max_steps", 1, MAX_HOMOTOPY_STEPS)
        _check_positive(self, "shrink", "small_change", "large_change")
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
