"""Estimated parameters and constraints, and the checks that all options make on their own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks


def check_positive(option: Any, *names: str, or_zero: bool = False) -> None:
    for name in names:
        label = f"{type(option).__name__}'s {name}"
        value = checks.positive(getattr(option, name), label, or_zero=or_zero)
        object.__setattr__(option, name, value)


def check_callable(option: Any, name: str) -> None:
    if not callable(getattr(option, name)):
        raise TypeError(
            f"{type(option).__name__}'s {name} must be a function, not {getattr(option, name)!r}."
        )


@dataclass(frozen=True)
class Parameter:
    """Marks a model parameter for estimation, starting from its value in the model.

    Args:
        variance: That of the starting value.
        drift: The variance added at each sample. Zero means a constant.
        bounds: (lower, upper), either of which may be None.

    Example:
        >>> decay = fm.Model.discrete(
        ...     lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=1, params={"a": 0.5}
        ... )
        >>> unknown = {"a": fm.Parameter(1, bounds=(0, 1))}
        >>> mhe = fm.MHE(decay, horizon=5, Q=0, R=1e-6, x0=1, P0=1, estimate=unknown)
        >>> mhe.run([1, 0.8, 0.64]).params["a"][-1:].round(3)
        array([0.8])
    """

    variance: float
    drift: float = 0.0
    bounds: tuple[float | None, float | None] | None = None

    def __post_init__(self) -> None:
        check_positive(self, "variance", "drift", or_zero=True)
        checks.bounds(self.bounds, "Parameter's bounds", 1, "parameter")
        if self.bounds is not None:  # a copy, since the caller may change a list
            sides = tuple(
                None if side is None else np.ravel(side).tolist()[0] for side in self.bounds
            )
            object.__setattr__(self, "bounds", sides)


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ g(x, u, p) ≤ upper at every sample. Equal sides make an equality.

    Args:
        g: A function like h, of one or several values.
        lower, upper: Scalars or vectors. None leaves that side open.
        penalty: Makes it soft. Each unit of violation then costs that much.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> near = fm.Constraint(lambda x, u, p: x**2, upper=4)
        >>> fm.MHE(walk, horizon=5, Q=1, R=1, x0=1, P0=1, constraints=[near]).step(9.0).x.round(4)
        array([2.])
    """

    g: Callable
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    penalty: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_callable(self, "g")
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs lower, upper or both.")
        if self.penalty is not None:
            for penalty in checks.real_array(self.penalty, "Constraint's penalty").flat:
                checks.positive(penalty, "Constraint's penalty")
