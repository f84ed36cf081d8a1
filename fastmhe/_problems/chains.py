"""Unit masses in a row between two walls, joined by hardening springs: a problem of any size."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastmhe._checks import whole
from fastmhe._problems.problem import Problem

NOISE_LIMIT = 0.05


def chain_rates(x: Any, u: Any, p: Any) -> Any:
    masses = len(x) // 2
    position, velocity = x[:masses], x[masses:]
    stretch = np.concatenate([position[:1], position[1:] - position[:-1], -position[-1:]])
    tension = stretch + 0.5 * stretch**3
    force = tension[1:] - tension[:-1] - 0.1 * velocity
    return np.concatenate([velocity, force[:1] + u, force[1:]])


def chain(masses: int) -> Problem:
    """Twice `masses` states. The input pushes the first mass, and every other one is measured."""
    masses = whole(masses, "masses", 1, 10_000)
    return Problem(
        name=f"chain{2 * masses}",
        f=chain_rates,
        h=lambda x, u, p: x[:masses:2],
        nx=2 * masses,
        nu=1,
        G=np.eye(2 * masses)[:, masses:].copy(),
        dt=0.2,
        tuning={
            "horizon": 30,
            "Q": 2.5e-3,
            "R": 1e-4,
            "x0": (0.0,) * (2 * masses),
            "P0": 0.1,
            "w_bounds": (-NOISE_LIMIT, NOISE_LIMIT),
        },
        start=(*(0.3 * np.cos(np.arange(masses))), *np.zeros(masses)),
        samples=150,
        control=lambda k, x: [np.sin(0.13 * k)],
        draw_w=lambda rng: rng.uniform(-NOISE_LIMIT, NOISE_LIMIT, masses),
    )


def saturated_chain(masses: int) -> Problem:
    """A chain whose noise saturates, so that a third of the estimated noises sit on a bound.

    Every position is measured, and precisely, which lets the estimator see the saturation.
    """
    plain = chain(masses)
    deviation = 2 * NOISE_LIMIT
    return replace(
        plain,
        name="tight",
        h=lambda x, u, p: x[:masses],
        tuning={**plain.tuning, "Q": deviation**2, "R": 1e-6},
        draw_w=lambda rng: np.clip(rng.normal(0, deviation, masses), -NOISE_LIMIT, NOISE_LIMIT),
    )
