"""Estimated parameters and constraints, and the checks that all options make on their own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._model.parameters import Shape, entry_names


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

    For an array, the variance, the drift and each bound broadcast to its shape.

    Example:
        >>> decay = fm.Model.discrete(
        ...     lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=1, params={"a": 0.5}
        ... )
        >>> unknown = {"a": fm.Parameter(1, bounds=(0, 1))}
        >>> mhe = fm.MHE(decay, horizon=5, Q=0, R=1e-6, x0=1, P0=1, estimate=unknown)
        >>> mhe.run([1, 0.8, 0.64]).params["a"][-1:].round(3)
        array([0.8])
    """

    variance: Any
    drift: Any = 0.0
    bounds: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("variance", "drift"):
            label = f"Parameter's {name}"
            array = checks.require_finite(checks.real_array(getattr(self, name), label), label)
            checks.positive(array.min(initial=0), label, or_zero=True)
            object.__setattr__(self, name, _frozen(array.tolist()))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_sides(self.bounds))

    def _entries(self, name: str, shape: Shape) -> Iterator[tuple[str, "Parameter"]]:
        """One for each entry of the model's parameter `name`."""
        words = ("variance", "drift", "lower bound", "upper bound")
        fields, columns = (self.variance, self.drift, *(self.bounds or (None, None))), []
        for word, field in zip(words, fields, strict=True):
            try:
                columns.append(np.broadcast_to(np.array(field, object), shape).flat)
            except ValueError:
                raise ValueError(
                    f"The {word} of estimate[{name!r}] has shape {np.shape(field)}, but the "
                    f"parameter has shape {shape}. Give a single number, or one for each entry."
                ) from None
        for entry, variance, drift, *sides in zip(entry_names(name, shape), *columns, strict=True):
            yield entry, Parameter(variance, drift, self.bounds and (sides[0], sides[1]))


def _frozen(value: Any) -> Any:
    """Nested lists as tuples, which the caller cannot change."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _checked_sides(bounds: Any) -> tuple[Any, ...]:
    label = "Parameter's bounds"
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"{label} must be a pair (lower, upper), not {bounds!r}.")
    sides = [np.array(side, object) for side in bounds]
    try:
        lower, upper = (side.ravel().tolist() for side in np.broadcast_arrays(*sides))
    except ValueError:
        raise ValueError(
            f"{label} have the shapes {sides[0].shape} and {sides[1].shape}, which do not fit."
        ) from None
    checks.bounds((lower, upper), label, len(lower), "parameter")
    return tuple(side.item() if side.size == 1 else _frozen(side.tolist()) for side in sides)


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
