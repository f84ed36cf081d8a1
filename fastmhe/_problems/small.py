"""The four small problems of the suite. Three come from the literature on MHE."""

from typing import Any

import numpy as np

from fastmhe._problems.problem import Problem


def cosine_map(x: Any, u: Any, p: Any) -> Any:
    return [(0.95 + 0.05 * x[0]) * x[0] + x[1] * np.cos(x[0]), x[1]]


# Abdollahpouri et al., first case study. The cosine gives the cost many local minima.
COSINE = Problem(
    name="cosine",
    f=cosine_map,
    h=lambda x, u, p: [x[0]],
    nx=2,
    tuning={"horizon": 9, "Q": (1e-3, 1.0), "R": 5e-3, "x0": (-2.0, 2.0), "P0": 1.0},
    start=(1.0, -1.0),
    samples=100,
    draw_w=lambda rng: np.sqrt([1e-3, 0.0]) * rng.standard_normal(2),
)
COSINE_BAD_START = (0.0, 200.0)


def one_sided_map(x: Any, u: Any, p: Any) -> Any:
    return [0.99 * x[0] + 0.2 * x[1], -0.1 * x[0] + 0.3 * x[1]]


# Linear, but the noise is never negative, which a Kalman filter cannot be told.
ONE_SIDED = Problem(
    name="one_sided",
    f=one_sided_map,
    h=lambda x, u, p: [x[0] - 3 * x[1]],
    nx=2,
    G=np.array([[0.0], [1.0]]),
    tuning={
        "horizon": 10,
        "Q": 1.0,
        "R": 0.01,
        "x0": (0.5, 0.5),
        "P0": 0.5,
        "w_bounds": (0.0, None),
    },
    start=(0.0, 0.0),
    samples=80,
    draw_w=lambda rng: np.abs(rng.standard_normal(1)),
)


def reactor_rates(x: Any, u: Any, p: Any) -> Any:
    r1 = p["k1"] * x[0] - 0.05 * x[1] * x[2]
    r2 = 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-r1, r1 - 2 * r2, r1 + r2]


# A batch reactor, A <-> B + C and 2B <-> C, of which only the total pressure is measured.
REACTOR = Problem(
    name="reactor",
    f=reactor_rates,
    h=lambda x, u, p: [32.84 * x.sum()],
    nx=3,
    state_names=("A", "B", "C"),
    params={"k1": 0.5},
    dt=0.25,
    tuning={
        "horizon": 10,
        "Q": 1e-6,
        "R": 0.0625,
        "x0": (1.0, 0.0, 4.0),
        "P0": 0.25,
        "x_bounds": (0.0, None),
    },
    start=(0.5, 0.05, 0.0),
    samples=120,
    floor=0.0,
)


def cart_rates(x: Any, u: Any, p: Any) -> Any:
    _, angle, speed, spin = x
    s, c = np.sin(angle), np.cos(angle)
    mass = 1.1 - 0.1 * c**2
    return [
        speed,
        spin,
        (u[0] - 0.08 * s * spin**2 + 0.981 * c * s) / mass - 0.5 * speed,
        (u[0] * c - 0.08 * c * s * spin**2 + 10.791 * s) / (0.8 * mass) - 0.2 * spin,
    ]


# A pendulum on a cart, swinging widely. The angle is zero when it stands upright.
CART = Problem(
    name="cart",
    f=cart_rates,
    h=lambda x, u, p: [x[0], x[1]],
    nx=4,
    nu=1,
    state_names=("position", "angle", "speed", "spin"),
    dt=0.05,
    tuning={
        "horizon": 20,
        "Q": (1e-6, 1e-6, 1e-3, 1e-3),
        "R": 1e-3,
        "x0": (0.0, 2.3, 0.0, 0.0),
        "P0": 0.5,
    },
    start=(0.0, 2.5, 0.0, 0.0),
    samples=200,
    control=lambda k, x: [4 * np.sin(0.11 * k)],
)
