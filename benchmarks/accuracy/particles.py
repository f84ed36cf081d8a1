"""A regularised particle filter with progressive correction (Musso, Oudjane and Le Gland 2001).

A bootstrap filter collapses where the process noise is small beside the prior, or the sensor is
sharp beside that noise. This one takes a sharp likelihood in parts, and spreads the copies that
resampling makes without changing their mean or covariance. One-sided noise is drawn given its
measurement, which is exact.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax
from scipy.stats import truncnorm

from benchmarks.accuracy.plant import Plant, Trial

MOST_PARTS = 100


def resample(weights, rng):
    marks = (rng.random() + np.arange(len(weights))) / len(weights)
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def moments(points, weights):
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def is_degenerate(log_weights):
    return np.sum(softmax(log_weights) ** 2) * len(log_weights) > 2


def log_likelihoods(plant: Plant, points, y, u):
    errors = y - plant.measure(points, u)
    if plant.rounds:
        # A steep wall, so that a cloud which misses the interval is drawn towards it.
        return -1e6 * np.sum(np.maximum(abs(errors) - 0.5, 0) ** 2, axis=1)
    errors[:, plant.angles] = (errors[:, plant.angles] + np.pi) % (2 * np.pi) - np.pi
    return np.nan_to_num(-0.5 * np.sum((errors / plant.sdv) ** 2, axis=1), nan=-np.inf)


def regularize(plant: Plant, points, log_weights, rng):
    count, n = points.shape
    weights = softmax(log_weights)
    mean, P = moments(points, weights)
    width = (4 / (count * (n + 2))) ** (1 / (n + 4)) / 2  # half of Silverman's, for several modes
    scale = np.sqrt(np.diag(P)) + 1e-300
    spread, axes = np.linalg.eigh(P / np.outer(scale, scale))
    jitter = (rng.standard_normal(points.shape) * np.sqrt(abs(spread))) @ axes.T * scale
    shrunk = mean + np.sqrt(1 - width**2) * (points[resample(weights, rng)] - mean)
    return plant.clip(shrunk + width * jitter)


def correct(plant: Plant, points, log_weights, y, u, rng):
    left = 1.0
    for _ in range(MOST_PARTS):
        gains, part = log_likelihoods(plant, points, y, u), left
        if not is_degenerate(log_weights + left * gains):
            break
        while is_degenerate(part * gains) and part > 1e-12:
            part /= 3
        points = regularize(plant, points, log_weights + part * gains, rng)
        log_weights, left = np.zeros(len(points)), left - part
    return points, log_weights + left * log_likelihoods(plant, points, y, u)


def step_given_measurement(plant: Plant, points, log_weights, y, u, rng):
    """For a linear sensor and one noise that is never negative."""
    gain, (sdw,), (sdv,) = plant.measure(plant.G.T, u)[0, 0], plant.sdw, plant.sdv
    errors, variance = y[0] - plant.measure(points, u)[:, 0], (gain * sdw) ** 2 + sdv**2
    mean, deviation = gain * sdw**2 / variance * errors, sdw * sdv / np.sqrt(variance)
    positive = log_ndtr(mean / deviation)
    chosen = resample(softmax(log_weights + positive - errors**2 / variance / 2), rng)
    tail = ndtri_exp(positive[chosen] - rng.exponential(size=len(points)))
    return points[chosen] + np.outer(mean[chosen] - deviation * tail, plant.G), 0 * log_weights


def particle_filter(plant: Plant, trial: Trial, count: int, rng):
    limits = [(side - trial.guess) / plant.sd0 for side in (plant.lower, plant.upper)]
    points = truncnorm.rvs(*limits, trial.guess, plant.sd0, (count, plant.nx), random_state=rng)
    log_weights, estimates = np.zeros(count), []
    for k, (y, u) in enumerate(zip(trial.Y, trial.U, strict=True)):
        if k and plant.one_sided:
            points, log_weights = step_given_measurement(plant, points, log_weights, y, u, rng)
        else:
            if k:
                noise = plant.sdw * rng.standard_normal((count, len(plant.sdw)))
                points = plant.clip(points + noise @ plant.G.T)
            points, log_weights = correct(plant, points, log_weights, y, u, rng)
        estimates.append(moments(points, softmax(log_weights)))
        ahead = plant.advance(points, u)
        alive = (abs(ahead) < 1e30).all(axis=1)
        points = np.where(alive[:, None], ahead, points)
        log_weights = np.where(alive, log_weights, -np.inf)
    return map(np.array, zip(*estimates, strict=True))
