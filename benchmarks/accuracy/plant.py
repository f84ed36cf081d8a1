"""A plant with a known truth, and all that an estimator may know of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

import fastmhe as fm

UNBOUNDED = (-np.inf, np.inf)
BAD_SPREAD = 3


class Trial(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    U: np.ndarray
    guess: np.ndarray


@dataclass(kw_only=True)
class Plant:
    """`f` and `h` also take one state per column. Without a `dt`, `f` is the next state.

    The first guess is drawn about the true start, unless `guesses` holds a good and a bad one.
    """

    f: Callable
    h: Callable
    start: object
    sd0: object  # standard deviations: of the first guess, the process noise and the sensors
    sdw: object
    sdv: object
    dt: float | None = None
    samples: int = 200
    horizon: int = 10
    substeps: int = 1
    method: str = "rk4"
    x_bounds: tuple = UNBOUNDED
    inputs: Callable = lambda k: []
    G: object = None
    angles: tuple = ()
    angle_states: tuple = ()
    guesses: tuple = ()
    true_sdw: object = None
    one_sided: bool = False  # the process noise is the size of a Gaussian one
    rounds: bool = False  # the sensor has no noise, but rounds to whole numbers
    homotopy: fm.Homotopy | None = field(default=None, repr=False)

    def __post_init__(self):
        self.start = np.array(self.start, float)
        self.nx, self.nu = len(self.start), len(self.inputs(0))
        self.G = np.eye(self.nx) if self.G is None else np.array(self.G, float)
        self.ny = len(self.h(self.start, self.inputs(0), {}))
        sizes = {"sd0": self.nx, "sdw": self.G.shape[1], "sdv": self.ny}
        for name, size in sizes.items():
            setattr(self, name, np.full(size, getattr(self, name), float))
        self.lower, self.upper = (np.full(self.nx, side, float) for side in self.x_bounds)

    @property
    def bounded(self) -> bool:
        return self.one_sided or self.rounds or self.x_bounds != UNBOUNDED

    def model(self, f=None) -> fm.Model:
        shape = {"states": self.nx, "inputs": self.nu, "G": self.G, "angles": list(self.angles)}
        if self.dt is None:
            return fm.Model.discrete(f or self.f, self.h, **shape)
        steps = {"dt": self.dt, "substeps": self.substeps, "method": self.method}
        return fm.Model.continuous(self.f, self.h, **steps, **shape)

    @cached_property
    def _stiff_model(self) -> fm.Model:
        return self.model()

    def advance(self, points: np.ndarray, u) -> np.ndarray:
        """One sample ahead without noise, for one state per row."""
        if self.method == "radau":
            return np.array([self._stiff_model.simulate(x, steps=2)[0][1] for x in points])

        def f(x):
            return np.array(self.f(x, u, {}))

        x = np.ascontiguousarray(points.T)
        if self.dt is None:
            return f(x).T
        step = self.dt / self.substeps
        for _ in range(self.substeps):
            k1 = f(x)
            k2 = f(x + step / 2 * k1)
            k3 = f(x + step / 2 * k2)
            x = x + step / 6 * (k1 + 2 * (k2 + k3) + f(x + step * k3))
        return x.T

    def measure(self, points: np.ndarray, u) -> np.ndarray:
        return np.array(self.h(points.T, u, {})).T

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.lower, self.upper)

    def gaussian_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The process noise's mean and variances, for a filter that can be told no more."""
        if self.one_sided:
            return self.sdw * np.sqrt(2 / np.pi), self.sdw**2 * (1 - 2 / np.pi)
        return 0 * self.sdw, self.sdw**2

    def trial(self, seed: int, bad_start: bool) -> Trial:
        rng, x, X, Y = np.random.default_rng(seed), self.start[None], [], []
        spread = BAD_SPREAD if bad_start else 1
        guess = self.clip(self.start + spread * self.sd0 * rng.standard_normal(self.nx))
        U = np.array([self.inputs(k) for k in range(self.samples)], float)
        sdw = self.sdw if self.true_sdw is None else self.true_sdw
        for u in U:
            y = self.measure(x, u)[0]
            X.append(x[0])
            Y.append(np.round(y) if self.rounds else y + self.sdv * rng.standard_normal(self.ny))
            w = sdw * rng.standard_normal(len(self.sdw))
            x = self.clip(self.advance(x, u) + self.G @ (abs(w) if self.one_sided else w))
        if self.guesses:
            guess = np.array(self.guesses[bad_start], float)
        return Trial(np.array(X), np.array(Y), U, guess)
