"""Deniz et al., "Multiple model approach for robust state estimation": both examples."""

import numpy as np

import fastmhe as fm
from benchmarks.studies.study import COLOURS, LEGEND, Study, rms

CENTRE = np.array([-0.5, 0.6])
DIRECTIONS = np.array([[np.cos(angle), np.sin(angle)] for angle in np.radians([90, 210, 330])])
TRIALS, SAMPLES, SETTLED = 100, 200, 100
HORIZONS, ITERATIONS = (2, 5, 8), (1, 2, 4, 8)
LARGEST_W, LARGEST_V = 0.1, 0.05
NOISE = {"Q": (1e-3, 2e-4), "R": 2e-3, "x0": 0.0, "P0": 10.0}

# The plant whose weights are known: its vertices, its weights, a first guess, and settings.
VERTICES = CENTRE + 0.4 * DIRECTIONS
WEIGHTS, GUESS = np.array([0.5, 0.2, 0.3]), np.array([0.1, 0.1, 0.8])
SETTINGS = {"horizon": 8, "Q": 1e-4, "R": 9e-4, "x0": 0.0, "P0": 1.0}


def companion(row):
    return fm.Model.discrete(
        lambda x, u, p: [x[1], p["a1"] * x[0] + p["a2"] * x[1] + u[0]],
        lambda x, u, p: [x[0] + 0.5 * x[1]],
        states=2,
        inputs=1,
        params={"a1": row[0], "a2": row[1]},
    )


def known_estimator(**options):
    return fm.MultiModelMHE([companion(v) for v in VERTICES], weights0=GUESS, **SETTINGS | options)


def known_log(seed, samples=400, noisy=True):
    rng = np.random.default_rng(seed)
    U, noise = rng.choice([-0.25, 0.25], samples), {n: SETTINGS[n] * noisy for n in "QR"}
    return *companion(WEIGHTS @ VERTICES).simulate([0.5, 0.3], U, rng=rng, **noise), U


def known_weights(study: Study) -> None:
    logs, mixing = [known_log(seed) for seed in study.seeds(TRIALS)], known_estimator()
    estimators = [
        ("true model", "0.012", fm.MHE(companion(WEIGHTS @ VERTICES), **SETTINGS)),
        ("multiple models", "0.013", mixing),
        ("first guess, fixed", "0.067", fm.MHE(companion(GUESS @ VERTICES), **SETTINGS)),
    ]
    errors = np.array([[rms(e[200:]) for e in study.errors(mhe, logs)] for *_, mhe in estimators])
    rows = [
        [name, independent, each.mean(), (each / errors[0]).max()]
        for (name, independent, _), each in zip(estimators, errors, strict=True)
    ]
    header = ["", "independent", "ours, mean", "largest ratio to the true model"]
    study.table("Known weights: RMS state error over samples 200 to 399", header, rows)
    panels = study.panels("weights", ["weights, with noise", "weights, without noise"])
    for axes, (_, Y, U) in zip(panels, (logs[0], known_log(0, noisy=False)), strict=True):
        axes.plot(study.follow(mixing, Y, U).weights, label=["α1", "α2", "α3"])
        axes.hlines(WEIGHTS, 0, len(Y), "black", "--", linewidth=1, label="truth")
    panels[1].legend(**LEGEND)


def linear(k, x):
    """The second state's next value without u and w, and its slope."""
    return CENTRE @ x, CENTRE


def nonlinear(k, x):
    k1, k2 = CENTRE[0] + 0.2 * np.sin(2 * np.pi * k / SAMPLES), CENTRE[1]
    return k1 * x[0] + k2 * np.sin(x[1]), np.array([k1, k2 * np.cos(x[1])])


def trial(plant, seed):
    """A log, the plant's slope at each sample, and a random first guess of the weights."""
    rng = np.random.default_rng(seed)
    U, X, slopes = rng.choice([-0.25, 0.25], SAMPLES), [np.array([0.5, 0.3])], []
    for k, w in enumerate(rng.uniform(-LARGEST_W, LARGEST_W, (SAMPLES, 2))):
        following, slope = plant(k, X[-1])
        X.append(np.array([X[-1][1], following + U[k]]) + w)
        slopes.append(slope)
    X = np.array(X[:-1])
    Y = X @ [1, 0.5] + rng.uniform(-LARGEST_V, LARGEST_V, SAMPLES)
    return (X, Y, U), slopes, rng.dirichlet(np.ones(3))


def full_information(kalman, log, slopes) -> np.ndarray:
    """Errors when each sample fits the whole past to its own linear model.

    Without constraints, the last estimate of a Kalman filter solves that problem.
    """
    (X, Y, U), errors = log, []
    for k in range(SETTLED, SAMPLES):
        kalman.set_params(a1=slopes[k][0], a2=slopes[k][1])
        kalman.reset()
        errors.append(kalman.run(Y[: k + 1], U[: k + 1]).x[-1] - X[k])
    return np.array(errors)


def sweep(study: Study, name: str, plant, axes) -> None:
    vertices = CENTRE + 6 * (LARGEST_W + LARGEST_V) * DIRECTIONS
    models, trials = (
        [companion(v) for v in vertices],
        [trial(plant, s) for s in study.seeds(TRIALS)],
    )
    kalman = fm.KalmanFilter(companion(CENTRE), **NOISE)
    best = np.mean([rms(full_information(kalman, log, slopes)) for log, slopes, _ in trials])

    def error(**options):
        settings, found = NOISE | {"arrival": fm.ForgettingArrival(1, 10)} | options, []
        for log, _, guess in trials:
            mhe = fm.MultiModelMHE(models, weights0=guess, **settings)
            found.append(rms(study.errors(mhe, [log])[0, SETTLED:]))
        return np.mean(found)

    rows = []
    for N, colour in zip(HORIZONS, COLOURS, strict=False):
        adapted = [error(horizon=N, iterations=count) for count in ITERATIONS]
        fixed, smoothing = error(horizon=N, weight_drift=0), error(horizon=N, arrival="smoothing")
        rows.append([N, fixed, *adapted, smoothing, best])
        axes.plot(ITERATIONS, adapted, "o-", color=colour, label=f"N = {N}")
        axes.axhline(fixed, color=colour, linestyle=":")
    axes.plot([], [], ":", color="0.4", label="fixed model")
    axes.axhline(best, color="black", linewidth=1, label="full information")
    axes.set_ylim(bottom=0)
    header = ["N", "fixed model", *(f"l = {count}" for count in ITERATIONS)]
    header += ["smoothing arrival, auto", "full information"]
    study.table(f"{name}: mean RMS state error over samples 100 to 199", header, rows)


def run(most_trials: int) -> Study:
    study = Study("Multiple models", most_trials)
    plants = {"Linear plant": linear, "Nonlinear plant": nonlinear}
    titles = [f"RMS error, {name.lower()}" for name in plants]
    panels = study.panels("mixing", titles, xlabel="iterations l")
    for (name, plant), axes in zip(plants.items(), panels, strict=True):
        sweep(study, name, plant, axes)
    panels[0].legend(ncols=2, **LEGEND)
    known_weights(study)
    return study
