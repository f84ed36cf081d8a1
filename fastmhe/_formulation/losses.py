"""Losses. Each is one class, which gives the penalty of a residual in standard deviations."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from fastmhe._formulation.options import check_positive


class Penalty(NamedTuple):
    """Zero up to `width`, then quadratic with this `variance` until it has this `slope`.

    With a `cauchy_scale`, the solver keeps changing that variance to follow Cauchy's loss.
    """

    width: float = 0.0
    variance: float = 1.0
    slope: float = math.inf
    cauchy_scale: float = 0.0


@dataclass(frozen=True)
class Huber:
    """Quadratic for small residuals and linear for large ones. Choose it for outliers.

    Args:
        delta: Where it turns linear, in standard deviations.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> mhe = fm.MHE(walk, horizon=5, Q=1, R=1, x0=0, P0=1, v_loss=fm.Huber(2))
        >>> mhe.step(1000.0).x
        array([2.])
    """

    delta: float
    _saved_as: ClassVar = "huber"

    def __post_init__(self) -> None:
        check_positive(self, "delta")

    def _penalty(self) -> Penalty:
        return Penalty(slope=self.delta)


@dataclass(frozen=True)
class L1:
    """The absolute residual. Choose it for rare jumps.

    Args:
        weight: The cost per standard deviation.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> mhe = fm.MHE(walk, horizon=5, Q=1, R=0.01, x0=0, P0=1, w_loss=fm.L1())
        >>> mhe.smooth([0, 0, 5, 5]).x.ravel().round(1)
        array([0., 0., 5., 5.])
    """

    weight: float = 1.0
    _saved_as: ClassVar = "l1"

    def __post_init__(self) -> None:
        check_positive(self, "weight")

    def _penalty(self) -> Penalty:
        return Penalty(variance=0.0, slope=self.weight)


@dataclass(frozen=True)
class Deadband:
    """Free for small residuals and linear for large ones. Choose it for quantisation.

    Args:
        width: How far it is free, in standard deviations.
        weight: The cost per standard deviation beyond that.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> mhe = fm.MHE(walk, horizon=5, Q=1, R=1, x0=0, P0=1, v_loss=fm.Deadband(0.5))
        >>> mhe.step(0.75).x
        array([0.25])
    """

    width: float
    weight: float = 1.0
    _saved_as: ClassVar = "deadband"

    def __post_init__(self) -> None:
        check_positive(self, "width", or_zero=True)
        check_positive(self, "weight")

    def _penalty(self) -> Penalty:
        return Penalty(self.width, 0.0, self.weight)


@dataclass(frozen=True)
class Cauchy:
    """½ s² log(1 + r²/s²), whose pull fades for large residuals. Choose it for bursts of outliers.

    Args:
        scale: s, the residual that pulls most, in standard deviations.

    Example:
        >>> walk = fm.Model.linear(1, None, 1)
        >>> mhe = fm.MHE(walk, horizon=5, Q=1, R=1, x0=0, P0=1, v_loss=fm.Cauchy(2))
        >>> mhe.step(1000.0).x.round(3)
        array([0.004])
    """

    scale: float
    _saved_as: ClassVar = "cauchy"

    def __post_init__(self) -> None:
        check_positive(self, "scale")

    def _penalty(self) -> Penalty:
        return Penalty(cauchy_scale=self.scale)


Loss = Huber | L1 | Deadband | Cauchy
