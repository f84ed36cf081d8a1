"""Abdollahpouri et al., "A Homotopy-based Moving Horizon Estimation": example 1 and both cases."""

import numpy as np

import fastmhe as fm
from benchmarks.studies.study import LEGEND, TRUTH, Study
from fastmhe._problems.small import COSINE, COSINE_BAD_START


def first_state(x, u, p):
    return [x[0]]


def flat_map(x, u, p):
    return [x[0] + x[1], x[0] * (np.sin(x[0]) ** 2 - x[1] ** 2)]


def psi(y, u, p):
    """The state, from the last two measurements without their noise."""
    before, now = y[0, 0], y[1, 0]
    return [now, flat_map([before, now - before], u, p)[1]]


def flat_stand_in(eta):
    def linear_f(x, u, p, y):
        first, second = psi(y, u, p)
        lower = (np.sin(first) ** 2 - eta * second**2) * x[0] - (1 - eta) * first * second * x[1]
        return [x[0] + x[1], lower]

    return linear_f


def example_1(study: Study) -> None:
    model = fm.Model.discrete(flat_map, first_state, states=2)
    noise = {"Q": (1e-6, 0.0), "R": 1e-4}
    logs = [(*model.simulate([0.2, 0], steps=20, rng=s, **noise), None) for s in study.seeds(100)]
    X, Y = model.simulate([0.2, 0], steps=20)
    settings = {"horizon": 9, "Q": 1e-6, "R": 1e-4, "x0": (2, -2), "P0": 1e4, "arrival": "fixed"}
    stand_ins = {f"the paper's F, η = {eta}": {"linear_f": flat_stand_in(eta)} for eta in (0, 1)}
    rows = []
    for name, given in (stand_ins | {"F computed from ψ": {"state_map": psi}}).items():
        convex, whole = (
            fm.MHE(model, homotopy=fm.Homotopy(**given, depth=2, steps=steps), **settings)
            for steps in ([0], 5)
        )
        exact = np.abs(study.errors(convex, [(X, Y, None)]))[0, 15:].max()
        noisy = [np.abs(study.errors(mhe, logs))[:, 2:].sum((1, 2)) for mhe in (convex, whole)]
        rows.append([name, exact, *(np.median(sums) for sums in noisy)])
    header = [
        "linear model",
        "convex without noise: largest error from sample 15",
        "convex",
        "five steps",
    ]
    study.table("Example 1: summed absolute error over samples 2 to 19", header, rows)


def cosine_stand_in(x, u, p, y):
    return [(0.95 + 0.05 * y[-1, 0]) * x[0] + x[1] * np.cos(y[-1, 0]), x[1]]


COSINE_METHODS = {
    "MHE": None,
    "Algorithm 1": fm.Homotopy(cosine_stand_in),
    "Algorithm 2": fm.Homotopy(cosine_stand_in, adaptive=True),
    "λ = {0, 1}": fm.Homotopy(cosine_stand_in, steps=2),
    "convex": fm.Homotopy(cosine_stand_in, steps=[0]),
}
STARTS = {
    "bad": (COSINE_BAD_START, ["1850", "10.45", "10.45", "", ""]),
    "good": (COSINE.settings["x0"], ["5.26", "4.03", "4.03", "", ""]),
}


def first_case(study: Study) -> None:
    model, logs, rows = COSINE.model(), [COSINE.simulate(seed) for seed in study.seeds(100)], []
    panels = study.panels("cosine", ["x, bad start", "p, bad start", "p, good start"])

    def estimators(**options):
        settings = COSINE.settings | options
        return [fm.MHE(model, homotopy=given, **settings) for given in COSINE_METHODS.values()]

    def recovered(errors):
        return [f"{(e[:, 20:].sum((1, 2)) < 100).sum()} of {len(logs)}" for e in errors]

    for start, (x0, published) in STARTS.items():
        signed = [study.errors(mhe, logs) for mhe in estimators(x0=x0, arrival="fixed")]
        errors = np.abs(signed)
        rows += [
            [f"{start} start, published", *published],
            ["ours, both states, samples 20 to 99", *np.median(errors[:, :, 20:].sum((2, 3)), 1)],
            ["ours, x alone, all samples", *np.median(errors[..., 0].sum(2), 1)],
            ["runs that recover", *recovered(errors)],
        ]
        for axes, state in [(panels[0], 0), (panels[1], 1)] if start == "bad" else [(panels[2], 1)]:
            for name, error, width in zip(COSINE_METHODS, signed, (4, 2.5, 1), strict=False):
                axes.plot(logs[0][0][:, state] + error[0, :, state], label=name, linewidth=width)
            axes.plot(logs[0][0][:, state], **TRUTH)
    smoothing = [np.abs(study.errors(mhe, logs)) for mhe in estimators(x0=COSINE_BAD_START)]
    rows.append(["bad start, smoothing arrival cost: runs that recover", *recovered(smoothing)])
    panels[1].set_yscale("symlog", linthresh=3)
    panels[0].legend(**LEGEND)
    study.table("First case: summed absolute error", ["", *COSINE_METHODS], rows)


def cubic_map(x, u, p):
    return [x[0] + 0.01 * (-20 * x[0] ** 3 + 10 * x[0] ** 2 + u[0])]


def cubic_stand_in(x, u, p, y):
    return [(1 - 0.2 * y[-1, 0] ** 2 + 0.1 * y[-1, 0]) * x[0] + 0.01 * u[0]]


def second_case(study: Study) -> None:
    model = fm.Model.discrete(cubic_map, first_state, states=1, inputs=1)
    U = np.repeat([30.0, -15.0], 50)
    X, Y = model.simulate(-1.0, U)
    noisy = [model.simulate(-1.0, U, R=0.5, rng=seed)[1] for seed in study.seeds(100)]
    sensors = {
        "biased sensor": (1, [Y + 1.5], ["86.96", "35.42", "24.61"], ["71.9", "104.0", "104.0"]),
        "random noise": (1000, noisy, ["31.31", "10.64", "10.1"], ["32.5", "0.1", "0.1"]),
    }
    methods = {
        "convex": fm.Homotopy(cubic_stand_in, steps=[0], linear_R=1.0),
        "MHE": None,
        "λ = {0, 1}": fm.Homotopy(cubic_stand_in, steps=2, linear_R=1.0),
    }
    settings = {"horizon": 9, "Q": 1, "x0": -1, "P0": 1, "arrival": "fixed"}
    panels, rows = study.panels("cubic", [f"x, {name}" for name in sensors]), []
    for axes, (sensor, (R, logs, published, other)) in zip(panels, sensors.items(), strict=True):
        axes.plot(logs[0], ".", color="0.7", markersize=3, label="measured")
        sums = []
        for (name, homotopy), width in zip(methods.items(), (1.2, 3.5, 1.2), strict=True):
            mhe = fm.MHE(model, R=R, homotopy=homotopy, **settings)
            errors = study.errors(mhe, [(X, log, U) for log in logs])
            sums.append(np.abs(errors).sum((1, 2)).mean())
            axes.plot(X + errors[0], label=name, linewidth=width)
        axes.plot(X, **TRUTH)
        rows += [[f"{sensor}, published", *published], ["independent", *other], ["ours", *sums]]
    panels[0].legend(**LEGEND)
    study.table("Second case: summed absolute error", ["", *methods], rows)


def run(most_trials: int) -> Study:
    study = Study("Homotopy", most_trials)
    example_1(study)
    first_case(study)
    second_case(study)
    return study
