"""The estimators. Each is made for a plant, and gives x and P for a trial."""

from functools import partial

import numpy as np

import fastmhe as fm
from benchmarks.accuracy.particles import particle_filter
from benchmarks.accuracy.plant import Plant, Trial

RESTARTS, PARTICLES, STIFF_PARTICLES, MOST_PARTICLE_STATES = 16, 10_000, 300, 4
ALPHAS = (1.0, 0.1, 1e-3)  # the UKF's spread of sigma points; each plant gets its best


def follow(build):
    def run(trial: Trial):
        estimator = build(x0=trial.guess)
        return partial(estimator.run, trial.Y, trial.U if trial.U.size else None)

    return run


def mhe(plant: Plant, **options):
    settings = {"horizon": plant.horizon, "Q": plant.sdw**2, "R": plant.sdv**2, "P0": plant.sd0**2}
    settings["x_bounds"] = plant.x_bounds
    if plant.one_sided:
        settings["w_bounds"] = (0, None)
    if plant.rounds:
        settings |= {"R": 100, "v_bounds": (-0.5, 0.5)}  # flat between the bounds
    return follow(partial(fm.MHE, plant.model(), **settings, **options))


def ekf(plant: Plant):
    mean, Q = plant.gaussian_noise()
    drifting = (lambda x, u, p: plant.f(x, u, p) + plant.G @ mean) if mean.any() else None
    settings = {"Q": Q, "R": plant.sdv**2, "P0": plant.sd0**2, "clip": plant.x_bounds}
    return follow(partial(fm.EKF, plant.model(drifting), **settings))


def ukf(plant: Plant, alpha: float):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    mean, Q = plant.gaussian_noise()

    def root(P):
        """Unlike Cholesky's, it survives a P that rounding has left indefinite."""
        scale = np.sqrt(abs(np.diag(P))) + 1e-300
        spread, axes = np.linalg.eigh(P / np.outer(scale, scale))
        return (axes * np.sqrt(abs(spread))).T * scale

    def run(trial: Trial):
        points = MerweScaledSigmaPoints(plant.nx, alpha, beta=2, kappa=0, sqrt_method=root)
        own = UnscentedKalmanFilter(plant.nx, plant.ny, 1, None, None, points)
        own.x, own.P, own.R = trial.guess.copy(), np.diag(plant.sd0**2), np.diag(plant.sdv**2)
        own.Q, estimates = plant.G * Q @ plant.G.T, []

        def advance_all(dt, fx, u):
            before = points.sigma_points(own.x, own.P)
            # Clipped points would bias a narrow set, whose weights are huge.
            before = plant.clip(before) if alpha == 1 else before
            own.sigmas_f = plant.advance(before, u) + plant.G @ mean

        own.compute_process_sigmas = advance_all
        for y, u in zip(trial.Y, trial.U, strict=True):
            own.sigmas_f = points.sigma_points(own.x, own.P)  # now with the process noise
            own.update(y, hx=lambda x, u=u: plant.measure(x, u))
            own.x = plant.clip(own.x)
            estimates.append((own.x.copy(), own.P.copy()))
            own.predict(u=u)
        return map(np.array, zip(*estimates, strict=True))

    return lambda trial: partial(run, trial)


def particles(plant: Plant):
    count = STIFF_PARTICLES if plant.method == "radau" else PARTICLES
    return lambda trial: partial(particle_filter, plant, trial, count, np.random.default_rng(0))


def methods_for(plant: Plant) -> dict[str, list]:
    """Under each name, the variants of which the best counts."""
    found = {"MHE": [mhe(plant)], "restarts": [mhe(plant, restarts=RESTARTS)]}
    if plant.bounded:
        found["mean"] = [mhe(plant, restarts=RESTARTS, point="mean")]
    if plant.homotopy:
        found["homotopy"] = [mhe(plant, homotopy=plant.homotopy)]
    found |= {"EKF": [ekf(plant)], "UKF": [ukf(plant, alpha) for alpha in ALPHAS]}
    if plant.nx <= MOST_PARTICLE_STATES:
        found["particles"] = [particles(plant)]
    return found
