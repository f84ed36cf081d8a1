"""Patrinos, lecture on moving horizon estimation: the batch reactor from a poor first guess."""

import numpy as np

import fastmhe as fm
from benchmarks.studies.study import LEGEND, TRUTH, Study
from fastmhe._problems.small import REACTOR


def run(most_trials: int) -> Study:
    study, model, settings = (
        Study("The batch reactor", most_trials),
        REACTOR.model(),
        REACTOR.settings,
    )
    noise = {name: settings[name] for name in ("Q", "R", "x0", "P0")}
    estimators = {
        "EKF": ("79.9", fm.EKF(model, **noise)),
        "clipped EKF": ("overflows", fm.EKF(model, clip=(0, None), **noise)),
        "MHE, smoothing": ("0.050", fm.MHE(model, **settings)),
        "MHE, filtering": ("0.064", fm.MHE(model, arrival="filtering", **settings)),
        "full information": ("0.038", fm.MHE(model, **settings | {"horizon": None})),
    }
    logs = [REACTOR.simulate(seed) for seed in study.seeds(12)]
    truth, time = np.array([log[0] for log in logs]), REACTOR.dt * np.arange(REACTOR.samples)
    panels = study.panels("reactor", list(estimators)[:3], xlabel="time")
    rows = []
    for i, (name, (independent, estimator)) in enumerate(estimators.items()):
        errors = study.errors(estimator, logs)
        sums, estimates = (errors[:, 10:80] ** 2).sum((1, 2)), truth + errors
        negative = f"{(estimates.min((1, 2)) < -1e-9).sum()} of {len(logs)}"
        rows.append([name, independent, f"{sums.mean():.3g}", f"{np.median(sums):.3g}", negative])
        if i < len(panels):
            panels[i].plot(time, estimates[0], label=model.states)
            panels[i].plot(time, truth[0], **TRUTH | {"label": ["truth", "_", "_"]})
    panels[1].set_yscale("symlog", linthresh=1)
    panels[2].legend(**LEGEND)
    header = ["", "independent, mean", "ours, mean", "ours, median", "runs that go negative"]
    study.table("Summed squared error over samples 10 to 79", header, rows)
    return study
