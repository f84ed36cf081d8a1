"""What a worked problem is: a plant, the estimator's settings, and a way to simulate logs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmhe._checks import Array

if TYPE_CHECKING:
    from fastmhe._model import Model

ModelFunction = Callable[[Any, Any, Mapping[str, Any]], Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """Equations and the settings of an estimator for them.

    `f` and `h` are plain NumPy, and also work on object arrays of CasADi symbols, so that other
    solvers can be given the very same equations. With a `dt`, `f` is a rate.
    """

    name: str
    f: ModelFunction
    h: ModelFunction
    nx: int
    nu: int = 0
    state_names: tuple[str, ...] | None = None
    params: Mapping[str, float] = field(default_factory=dict)
    G: Array | None = None
    dt: float | None = None
    tuning: Mapping[str, Any]

    @property
    def settings(self) -> dict[str, Any]:
        """Keyword arguments of `MHE`, as a new dictionary that the caller may change."""
        return dict(self.tuning)

    @property
    def noise_gain(self) -> Array:
        return np.eye(self.nx) if self.G is None else self.G

    def model(self) -> "Model":
        from fastmhe._model import Model

        shape: dict[str, Any] = {
            "states": list(self.state_names) if self.state_names else self.nx,
            "inputs": self.nu,
            "params": dict(self.params),
            "G": self.G,
        }
        if self.dt is None:
            return Model.discrete(self.f, self.h, **shape)
        return Model.continuous(self.f, self.h, dt=self.dt, **shape)

    def advance(self, x: Any, u: Any, p: Mapping[str, Any] | None = None) -> Any:
        """The next state without noise: `f` itself, or one classical Runge-Kutta step of it."""
        values = self.params if p is None else p

        def f(at: Any) -> Any:
            return np.array(self.f(at, u, values))

        if self.dt is None:
            return f(x)
        k1 = f(x)
        k2 = f(x + self.dt / 2 * k1)
        k3 = f(x + self.dt / 2 * k2)
        k4 = f(x + self.dt * k3)
        return x + self.dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def measure(self, x: Any, u: Any, p: Mapping[str, Any] | None = None) -> Any:
        return np.array(self.h(x, u, self.params if p is None else p))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Setup):
    """A plant with a known truth.

    Noise is Gaussian with the estimator's `Q` and `R`, unless `draw_w` draws the process noise.
    `control(k, x)` is the input applied after sample k. The true state never falls below `floor`.
    """

    start: tuple[float, ...]
    samples: int
    control: Callable[[int, Array], Any] | None = None
    draw_w: Callable[[np.random.Generator], Any] | None = None
    floor: float = -np.inf

    def simulate(self, seed: int, samples: int | None = None) -> tuple[Array, Array, Array | None]:
        """True states, measurements and inputs (None without any), one row per sample."""
        rng = np.random.default_rng(seed)
        count = self.samples if samples is None else samples
        gain, x, u = self.noise_gain, np.array(self.start, dtype=float), np.zeros(self.nu)
        ny, nw = len(self.measure(x, u)), gain.shape[1]
        v_deviation, w_deviation = np.sqrt(self.tuning["R"]), np.sqrt(self.tuning["Q"])
        X, Y, U = np.empty((count, self.nx)), np.empty((count, ny)), np.empty((count, self.nu))
        for k in range(count):
            if self.control:
                u = np.array(self.control(k, x), dtype=float)
            X[k], U[k] = x, u
            Y[k] = self.measure(x, u) + v_deviation * rng.standard_normal(ny)
            w = self.draw_w(rng) if self.draw_w else w_deviation * rng.standard_normal(nw)
            x = np.maximum(self.advance(x, u) + gain @ w, self.floor)
        return X, Y, U if self.nu else None
