"""The dead-zone arrival cost: both examples of its paper, with their sweeps."""

from functools import partial

import numpy as np

import fastmhe as fm
from benchmarks.studies.study import LEGEND, TRUTH, Study
from fastmhe._problems.small import ONE_SIDED

TRIALS = 70
DEAD_ZONE = fm.DeadZoneArrival(0.01, 0.005, 50)
VARYING = np.repeat([0.9, 0.55, 0.8, 1.3, 0.4], [5, 15, 20, 20, 20])
# Mean summed squared error in the first state that CasADi with IPOPT found, at N = 3 and 10.
INDEPENDENT = {
    "filtering": ("filtering", "90.2", "30.5"),
    "smoothing": ("smoothing", "66.0", "25.5"),
    "fixed": ("fixed", "85.2", "30.4"),
    "zero": ("zero", "146.0", "30.4"),
    "dead zone": (DEAD_ZONE, "85.1", "27.7"),
    "forgetting": (fm.ForgettingArrival(1, 10), "37.1", "22.7"),
}

A = np.array([[0.7081, -128.2948, 1.2829], [0.0008, 0.8513, -0.0185], [0.0037, 8.4597, 0.9154]])
B = np.array([[1110.2784, 15.5509], [0.5309, -0.2244], [2.4259, 23.2170]])
C = np.array([[0.0085, -0.6415, 0.0064], [0.0, 0.0423, 0.0096]])
SAMPLE_TIME, SAMPLES = 0.05, 120
# The control input and the disturbance, as the times and sizes of their steps.
STEPS = ({0.15: 4, 2.5: -4}, {0.25: -37, 0.7: 37, 1.3: 37, 1.7: -37, 4.5: -40})


def simulate(seed, A, G, C, pushes, Q=1.0, R=0.01):
    """A normal first state and noise that is never negative. `pushes` holds B u."""
    rng = np.random.default_rng(seed)
    X = [rng.standard_normal(len(A))]
    for push, variance in zip(pushes, np.broadcast_to(Q, len(pushes)), strict=True):
        X.append(A @ X[-1] + push + G @ np.abs(rng.normal(0, np.sqrt(variance), G.shape[1])))
    X = np.array(X[:-1])
    return X, X @ C.T + rng.normal(0, np.sqrt(R), (len(X), len(C)))


def mean_sums(study: Study, mhe, logs) -> list[float]:
    return list((study.errors(mhe, logs) ** 2).sum(1).mean(0))


def draw(study: Study, name: str, build, rule, log) -> None:
    X, Y, U = log
    titles = [f"x{i + 1}" for i in range(X.shape[1])]
    titles += ["squared error"] * (X.shape[1] == 2)
    *states, trace, forgetting, switch = study.panels(
        name, [*titles, "trace of P", "forgetting factor λ", "dead-zone switch α"]
    )
    for label, arrival, width in (("Kalman", "filtering", 2.5), ("dead zone", rule, 1.2)):
        history = study.follow(build(arrival=arrival), Y, U)
        series = [*history.x.T, ((history.x - X) ** 2).sum(1)]
        for axes, values in zip(states, series, strict=False):
            axes.plot(values, label=label, linewidth=width)
        trace.semilogy(history.arrival["trace"])
    for axes, values in zip(states, X.T, strict=False):
        axes.plot(values, **TRUTH)
    forgetting.plot(history.arrival["forgetting"], color="#d55e00")
    forgetting.ticklabel_format(axis="y", useOffset=False)
    switch.plot(history.arrival["outside_dead_zone"], ".", color="#d55e00")
    switch.set(yticks=[0, 1], ylim=(-0.1, 1.1))
    states[0].legend(**LEGEND)


def example_1(study: Study) -> None:
    build = partial(fm.MHE, ONE_SIDED.model(), **ONE_SIDED.settings)
    A, C = (np.array(g(np.eye(2), None, None)) for g in (ONE_SIDED.f, ONE_SIDED.h))
    plant = A, ONE_SIDED.G, C, np.zeros(ONE_SIDED.samples)
    steady, noisier, varying = (
        [(*simulate(seed, *plant, **noise), None) for seed in study.seeds(TRIALS)]
        for noise in ({}, {"R": 0.1}, {"Q": VARYING})
    )
    cases = [
        ("dead zone", DEAD_ZONE, 10, steady, "44.01", "70.97"),
        ("Kalman", "filtering", 10, steady, "83.16", "125.10"),
        ("dead zone, table 2", DEAD_ZONE, 3, steady, "77.52", "88.41"),
        ("dead zone, table 2", DEAD_ZONE, 6, steady, "67.03", "80.05"),
        ("dead zone, table 2", DEAD_ZONE, 10, steady, "48.11", "71.15"),
        ("dead zone, sensor variance 0.1", DEAD_ZONE, 10, noisier, "", ""),
        ("Kalman, sensor variance 0.1", "filtering", 10, noisier, "", ""),
        ("dead zone, varying noise", DEAD_ZONE, 10, varying, "", ""),
        ("Kalman, varying noise", "filtering", 10, varying, "", ""),
    ]
    rows = [
        [name, N, *published, *mean_sums(study, build(horizon=N, arrival=arrival), logs)]
        for name, arrival, N, logs, *published in cases
    ]
    header = ["arrival cost", "N", "published x1", "published x2", "our x1", "our x2"]
    study.table("Example 1: mean summed squared error", header, rows)
    draw(study, "one-sided", build, DEAD_ZONE, steady[0])
    draw(study, "varying-noise", build, DEAD_ZONE, varying[0])

    logs, rows = [ONE_SIDED.simulate(seed) for seed in study.seeds(20)], []
    for name, (arrival, *independent) in INDEPENDENT.items():
        ours = [mean_sums(study, build(horizon=N, arrival=arrival), logs)[0] for N in (3, 10)]
        rows.append([name, independent[0], ours[0], independent[1], ours[1]])
    for name, independent, mhe in (
        ("full information", "19.2", build(horizon=None)),
        ("Kalman filter", "1024", build(w_bounds=None)),
    ):
        rows.append([name, "", "", independent, mean_sums(study, mhe, logs)[0]])
    header = [f"{who}, N = {N}" for N in (3, 10) for who in ("independent", "ours")]
    study.table("Example 1 from rest: every arrival cost, error in x1", ["", *header], rows)


def example_2(study: Study) -> None:
    time = SAMPLE_TIME * (np.arange(SAMPLES) + 0.5)
    U = np.transpose([sum(size * (time > at) for at, size in steps.items()) for steps in STEPS])
    truths = [simulate(seed, A, np.eye(3), C, U @ B.T, R=0.1) for seed in study.seeds(TRIALS)]
    known, unknown = ([(*truth, told) for truth in truths] for told in (U, U * [1, 0]))
    settings = {"horizon": 10, "Q": 1, "R": (20, 2), "x0": (1.5, -0.5, 0), "P0": 10}
    build = partial(fm.MHE, fm.Model.linear(A, B, C), w_bounds=(0, None), **settings)
    rule = fm.DeadZoneArrival(0.00005, 0.001, 5000)
    cases = [
        ("dead zone", rule, 3, "78.01 / 122.02 / 133.41"),
        ("dead zone", rule, 6, "76.95 / 119.55 / 132.01"),
        ("dead zone", rule, 10, "75.37 / 115.02 / 129.25"),
        ("Kalman", "filtering", 10, "185.10 / 201.50 / 198.22"),
    ]
    rows = []
    for name, arrival, N, published in cases:
        sums = [
            mean_sums(study, build(horizon=N, arrival=arrival), logs) for logs in (known, unknown)
        ]
        rows.append([name, N, published, *(" / ".join(f"{s:.3g}" for s in one) for one in sums)])
    header = ["arrival cost", "N", "published", "ours, d known", "ours, d unknown"]
    study.table("Example 2: mean summed squared error in x1 / x2 / x3", header, rows)
    draw(study, "three-states", build, rule, known[0])


def run(most_trials: int) -> Study:
    study = Study("Adaptive arrival costs", most_trials)
    example_1(study)
    example_2(study)
    return study
