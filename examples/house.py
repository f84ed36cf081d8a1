"""A test house's two thermal resistances and capacities: fit, validate, estimate.

A real log is a CSV file with a row every half hour, and the columns outside and inside (°C) and
heating (W). This file also serves `fastmhe fit` and `fastmhe run`.
"""

import sys

import numpy as np

import fastmhe as fm

GUESS = {"Ro": 1e-2, "Ri": 1e-3, "Cw": 116.0, "Ci": 11.6}  # K/W, and W days/K


def rates(x, u, p):
    (wall, air), (outside, heating) = x, u
    Ro, Ri, Cw, Ci = (np.exp(p[name]) for name in GUESS)
    return [((outside - wall) / Ro + (air - wall) / Ri) / Cw, ((wall - air) / Ri + heating) / Ci]


model = fm.Model.continuous(
    rates,
    lambda x, u, p: x[1],
    states=["wall", "air"],
    inputs=["outside", "heating"],
    outputs=["inside"],
    params={name: np.log(value) for name, value in GUESS.items()},
    dt=1 / 48,
    substeps=8,
    hold="linear",
)
estimate = dict.fromkeys(GUESS, fm.Parameter(1e4))
settings = {"Q": [1e-2, 0], "R": 1e-2, "x0": [26, 26.7], "P0": [1, 0.01]}
estimator = fm.MHE(model, horizon=10, **settings)


def simulate():
    hours = np.arange(240) / 2
    U = np.column_stack([12 + 4 * np.sin(hours * np.pi / 12), 1800 * (hours // 7 % 3 == 1)])
    truth = dict(zip(GUESS, np.log([0.018, 0.002, 170, 19]), strict=True))
    return model.simulate([26, 26.7], U, Q=[5e-3, 0], R=1e-3, rng=0, params=truth)[1], U, None


if __name__ == "__main__":
    Y, U, _ = fm.read_log(sys.argv[1], model) if sys.argv[1:] else simulate()
    fit = fm.fit(model, [(Y, U)], estimate=estimate, **settings)
    print(fit)
    for name, logarithm in fit.params.items():
        print(f"{name} = {np.exp(logarithm):.5g} ± {np.exp(logarithm) * fit.std[name]:.3g}")

    half = len(Y) // 2
    early = fm.fit(model, [(Y[:half], U[:half])], estimate=estimate, **settings)
    print(early.validate([fm.Log(Y[half:], U[half:], x0=Y[half, 0], P0=25)]))

    mhe = fm.MHE(fit.model, horizon=10, **settings | {"Q": fit.Q, "R": fit.R})
    print("The wall ends at", mhe.run(Y, U).x[-1, 0])
