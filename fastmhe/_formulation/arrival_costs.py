"""The choice of an arrival cost. Each is named after its file in `_solver/arrival`."""

from dataclasses import astuple, dataclass
from typing import Any

from fastmhe._formulation.options import check_positive


@dataclass(frozen=True)
class DeadZoneArrival:
    """A least-squares arrival cost with a dead zone and a variable forgetting factor.

    Args:
        d1: A bound on the model's relative error.
        d2: A bound on the disturbance.
        n0: A larger one forgets more slowly.

    Example:
        >>> walk, arrival = fm.Model.linear(1, None, 1), fm.DeadZoneArrival(0.01, 0.005, 50)
        >>> mhe = fm.MHE(walk, horizon=2, Q=1, R=1, x0=0, P0=1, arrival=arrival)
        >>> mhe.run([1, 3, 1, 3]).arrival["outside_dead_zone"]
        array([nan, nan, nan,  1.])
    """

    d1: float
    d2: float
    n0: float

    def __post_init__(self) -> None:
        check_positive(self, "d1", "d2", or_zero=True)
        check_positive(self, "n0")


@dataclass(frozen=True)
class ForgettingArrival:
    """A least-squares arrival cost that forgets when the fit is poor.

    Args:
        sigma: A larger one forgets more slowly.
        cap: Forgetting stops where the trace of P would pass this.

    Example:
        >>> walk, arrival = fm.Model.linear(1, None, 1), fm.ForgettingArrival(1, 10)
        >>> mhe = fm.MHE(walk, horizon=2, Q=1, R=1, x0=0, P0=1, arrival=arrival)
        >>> bool(mhe.run([1, 3, 1, 3]).arrival["forgetting"][-1] < 1)
        True
    """

    sigma: float
    cap: float

    def __post_init__(self) -> None:
        check_positive(self, "sigma", "cap")


ArrivalCost = str | DeadZoneArrival | ForgettingArrival

BY_NAME = ("smoothing", "filtering", "fixed", "zero")
BY_CLASS: dict[type, str] = {DeadZoneArrival: "dead_zone", ForgettingArrival: "forgetting"}


def check_arrival(given: Any) -> ArrivalCost:
    if not (given in BY_NAME if isinstance(given, str) else isinstance(given, tuple(BY_CLASS))):
        raise ValueError(
            f"arrival is {given!r}. Use one of {', '.join(map(repr, BY_NAME))}, "
            "a DeadZoneArrival or a ForgettingArrival."
        )
    return given


def name_of(arrival: ArrivalCost) -> str:
    if isinstance(arrival, str):
        return arrival
    return next(name for kind, name in BY_CLASS.items() if isinstance(arrival, kind))


def tuning_of(arrival: ArrivalCost) -> tuple[float, ...]:
    return () if isinstance(arrival, str) else astuple(arrival)
