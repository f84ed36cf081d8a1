"""Thirteen classic plants in their natural units, the papers' problems, and a coarse sensor."""

import numpy as np

import fastmhe as fm
from benchmarks.accuracy.plant import Plant
from benchmarks.studies.homotopy import cosine_stand_in
from fastmhe._problems.small import COSINE_BAD_START, cosine_map, one_sided_map, reactor_rates

INF = np.inf


def first_state(x, u, p):
    return [x[0]]


def cstr():
    """Henson and Seborg's exothermic reactor, which the coolant drives through ignition."""

    def f(x, u, p):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]

    return Plant(
        f=f, h=lambda x, u, p: [x[1]], start=[0.877, 324.5], sd0=[0.3, 10], sdw=[2e-3, 0.1],
        sdv=0.5, dt=0.05, substeps=40, x_bounds=([0, 250], [1.5, 600]),
        inputs=lambda k: [300 + 5 * (k // 50 % 2)],
    )  # fmt: skip


def gas_2a_b():
    """Haseltine and Rawlings' 2A -> B, from the total pressure."""
    return Plant(
        f=lambda x, u, p: [-0.32 * x[0] ** 2, 0.16 * x[0] ** 2], h=lambda x, u, p: [x[0] + x[1]],
        start=[3, 1], sd0=6, sdw=1e-3, sdv=0.1, dt=0.1, samples=100, x_bounds=(0, INF),
    )  # fmt: skip


def haldane():
    """A chemostat with substrate inhibition. The third state is the largest rate of growth."""

    def f(x, u, p):
        growth = x[2] * x[1] / (0.12 + x[1] + 0.4545 * x[1] ** 2)
        return [(growth - u[0]) * x[0], u[0] * (4 - x[1]) - growth * x[0] / 0.4, 0 * x[2]]

    return Plant(
        f=f, h=first_state, start=[1, 1, 0.53], sd0=[0.5, 1, 0.15], sdw=[3e-3, 3e-3, 1e-4],
        sdv=0.02, dt=0.25, substeps=6, x_bounds=(0, INF),
        inputs=lambda k: [0.2 + 0.1 * np.sin(k / 15)],
    )  # fmt: skip


def lorenz63():
    def f(x, u, p):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return Plant(
        f=f, h=first_state, start=[1.509, -1.531, 25.46], sd0=8, sdw=0.05, sdv=1, dt=0.05,
        substeps=2, samples=400,
    )  # fmt: skip


def lorenz96():
    def f(x, u, p):
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8

    x = 8 + np.sin(np.arange(40) ** 2)
    for _ in range(1000):
        x = x + 0.005 * f(x, 0, 0)
    return Plant(
        f=f, h=lambda x, u, p: x[::2], start=x, sd0=2, sdw=0.05, sdv=1, dt=0.05, samples=100
    )


def van_der_pol():
    """The damping is the third state."""
    return Plant(
        f=lambda x, u, p: [x[1], x[2] * (1 - x[0] ** 2) * x[1] - x[0], 0 * x[2]], h=first_state,
        start=[2, 0, 3], sd0=[1, 2, 1], sdw=[1e-3, 0.02, 1e-3], sdv=0.1, dt=0.1, substeps=4,
        samples=300,
    )  # fmt: skip


def falling_body():
    """Athans, Wishner and Bertolini's re-entry, in feet, from a radar's range."""
    return Plant(
        f=lambda x, u, p: [-x[1], -np.exp(-5e-5 * x[0]) * x[1] ** 2 * x[2], 0 * x[2]],
        h=lambda x, u, p: [np.sqrt(1e10 + (x[0] - 1e5) ** 2)], start=[3e5, 2e4, 1e-3],
        sd0=[1e3, 2e3, 1e-2], sdw=[1e-2, 1e-2, 1e-9], sdv=100, dt=1.0, substeps=16, samples=60,
        x_bounds=([-INF, -INF, 0], INF),
    )  # fmt: skip


def bearings():
    """A target's motion from bearings alone. The input is the own ship's position."""
    return Plant(
        f=lambda x, u, p: [x[0] + 20 * x[2], x[1] + 20 * x[3], x[2], x[3]],
        h=lambda x, u, p: [np.arctan2(x[0] - u[0], x[1] - u[1])], start=[5000, 6000, -2, -1],
        sd0=[2500, 2500, 3, 3], G=[[200, 0], [0, 200], [20, 0], [0, 20]], sdw=1e-3, sdv=0.02,
        samples=120, horizon=20, inputs=lambda k: [60 * k, 900 * np.sin(k / 10)], angles=(0,),
    )  # fmt: skip


def orbit():
    """A low orbit in metres, from the ranges to three far beacons."""
    beacons = 2.656e7 * np.array([[1, 0, 0], [0, 1, 0], [0, 0.6, 0.8]])

    def f(x, u, p):
        pull = -3.986004418e14 / (x[0] ** 2 + x[1] ** 2 + x[2] ** 2) ** 1.5
        return [x[3], x[4], x[5], pull * x[0], pull * x[1], pull * x[2]]

    def h(x, u, p):
        return [np.sqrt(sum((x[i] - beacon[i]) ** 2 for i in range(3))) for beacon in beacons]

    return Plant(
        f=f, h=h, start=[7e6, 0, 0, 0, 5336, 5336], sd0=[1e5] * 3 + [100] * 3, G=np.eye(6)[:, 3:],
        sdw=1e-6, sdv=0.01, dt=30.0, substeps=3, samples=300,
    )  # fmt: skip


def pmsm():
    """Simon's permanent-magnet motor, from its two currents."""

    def f(x, u, p):
        sine, cosine = np.sin(x[3]), np.cos(x[3])
        return [
            (u[0] - 1.9 * x[0] + 0.1 * x[2] * sine) / 0.003,
            (u[1] - 1.9 * x[1] - 0.1 * x[2] * cosine) / 0.003,
            (0.15 * (x[1] * cosine - x[0] * sine) - 0.001 * x[2]) / 1.8e-4,
            x[2],
        ]

    return Plant(
        f=f, h=lambda x, u, p: x[:2], start=[0, 0, 0, 0], sd0=1, G=np.eye(4, 3),
        sdw=[2e-3, 2e-3, 0.01], sdv=0.05, dt=1e-3, samples=1000, angle_states=(3,),
        inputs=lambda k: [np.sin(2e-3 * np.pi * k), np.cos(2e-3 * np.pi * k)],
    )  # fmt: skip


def column():
    """Hahn and Edgar's binary column, from four temperatures. The input is the reflux ratio."""

    def f(x, u, p):
        y, reflux = 1.6 * x / (1 + 0.6 * x), 0.2 * u[0]
        vapour, below = reflux + 0.2, reflux + 0.4
        return [
            vapour * (y[1] - x[0]) / 0.5,
            *(4 * (reflux * (x[:15] - x[1:16]) - vapour * (y[1:16] - y[2:17]))),
            4 * (0.2 + reflux * x[15] - below * x[16] - vapour * (y[16] - y[17])),
            *(4 * (below * (x[16:30] - x[17:31]) - vapour * (y[17:31] - y[18:]))),
            below * x[30] - 0.2 * x[31] - vapour * y[31],
        ]

    def h(x, u, p):
        return [372 - 18 * 1.6 * x[i] / (1 + 0.6 * x[i]) for i in (1, 10, 21, 30)]

    return Plant(
        f=f, h=h, start=np.linspace(0.935, 0.065, 32), sd0=0.2, sdw=1e-3, sdv=0.1, dt=0.5,
        substeps=4, samples=100, x_bounds=(0, 1), inputs=lambda k: [3 - (k // 30 % 2)],
    )  # fmt: skip


def heat(cells=50, samples=100):
    """A radiating rod, in kelvin, with a thermocouple in every twentieth cell."""

    def f(x, u, p):
        left, right = np.concatenate([u[0] + 0 * x[:1], x[:-1]]), np.concatenate([x[1:], x[-1:]])
        return 0.25 * (left - 2 * x + right) - 2e-12 * (x**4 - 300.0**4)

    return Plant(
        f=f, h=lambda x, u, p: x[5::20], start=np.linspace(900, 400, cells), sd0=100, sdw=0.2,
        sdv=1, dt=2.0, samples=samples, inputs=lambda k: [900 + 200 * np.sin(k / 10)],
    )  # fmt: skip


def robertson():
    """Stiff kinetics."""

    def f(x, u, p):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    return Plant(
        f=f, h=lambda x, u, p: x[::2], start=[1, 0, 0], sd0=[0.1, 1e-5, 0.1],
        sdw=[1e-4, 1e-8, 1e-4], sdv=0.01, dt=1.0, samples=60, method="radau", x_bounds=(0, INF),
    )  # fmt: skip


def cosine():
    """The homotopy paper's first case, with its two guesses."""
    return Plant(
        f=cosine_map, h=first_state, start=[1, -1], sd0=1, sdw=np.sqrt([1e-3, 1]),
        true_sdw=np.sqrt([1e-3, 0]), sdv=np.sqrt(5e-3), samples=100, horizon=9,
        guesses=([-2, 2], COSINE_BAD_START), homotopy=fm.Homotopy(cosine_stand_in, adaptive=True),
    )  # fmt: skip


def reactor():
    """The lecture's batch reactor. Its own guess is the bad one."""
    return Plant(
        f=lambda x, u, p: reactor_rates(x, u, {"k1": 0.5}), h=lambda x, u, p: [32.84 * x.sum(0)],
        start=[0.5, 0.05, 0], sd0=0.5, sdw=1e-3, sdv=0.25, dt=0.25, samples=120, x_bounds=(0, INF),
        guesses=([0.5, 0.5, 0.5], [1, 0, 4]),
    )  # fmt: skip


def one_sided():
    """The lecture's linear plant, whose noise is never negative."""
    return Plant(
        f=one_sided_map, h=lambda x, u, p: [x[0] - 3 * x[1]], start=[0, 0], sd0=np.sqrt(0.5),
        G=[[0], [1]], sdw=1, sdv=0.1, samples=80, one_sided=True,
    )  # fmt: skip


def coarse_sensor():
    """An oscillator whose position is rounded to whole numbers."""
    return Plant(
        f=lambda x, u, p: [x[0] + 0.1 * x[1], 0.98 * x[1] - 0.05 * x[0]], h=first_state,
        start=[0, 0], sd0=0.5, sdw=[0, 0.1], sdv=np.sqrt(1 / 12), rounds=True,
    )  # fmt: skip


CLASSIC = [cstr, gas_2a_b, haldane, lorenz63, lorenz96, van_der_pol, falling_body, bearings]
CLASSIC += [orbit, pmsm, column, heat, robertson]
PLANTS = {build.__name__: build for build in (*CLASSIC, cosine, reactor, one_sided, coarse_sensor)}
