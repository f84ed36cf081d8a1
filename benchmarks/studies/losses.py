"""The lecture's robust losses, for which it gives no example: outliers, and a jump in real data."""

import numpy as np

import fastmhe as fm
from benchmarks.studies.study import LEGEND, TRUTH, Study, rms
from fastmhe._problems.small import CART


def with_outliers(seed):
    """One measured value in twenty is off by 150 standard deviations."""
    (X, Y, U), rng = CART.simulate(seed), np.random.default_rng([seed, 1])
    hit = rng.choice(Y.size, Y.size // 20, replace=False)
    Y.flat[hit] += 150 * np.sqrt(CART.settings["R"]) * rng.choice([-1, 1], len(hit))
    return X, Y, U


def outliers(study: Study, axes) -> None:
    model, seeds = CART.model(), study.seeds(100)
    clean, spoilt = ([make(seed) for seed in seeds] for make in (CART.simulate, with_outliers))
    losses = {"quadratic": None, "Huber(1.5)": fm.Huber(1.5), "L1()": fm.L1()}
    losses["Deadband(0.5)"] = fm.Deadband(0.5)
    rows, usual = [], None
    for name, loss in losses.items():
        mhe = fm.MHE(model, v_loss=loss, **CART.settings)
        errors = [study.errors(mhe, logs) for logs in (clean, spoilt)]
        without, within = (np.array([rms(run[20:]) for run in runs]) for runs in errors)
        usual = without if loss is None else usual
        rows.append([name, without.mean(), within.mean(), (within / usual).max()])
        if len(rows) <= 2:
            axes.plot(spoilt[0][0][:, 1] + errors[1][0, :, 1], label=name)
    axes.plot(spoilt[0][0][:, 1], **TRUTH)
    header = ["loss", "clean", "with outliers", "largest ratio to clean quadratic"]
    study.table("Outliers on the cart: mean RMS state error from sample 20", header, rows)


def nile(study: Study, axes) -> None:
    from statsmodels.datasets import nile

    years, flow = nile.load().data.to_numpy().T
    model, rows = fm.Model.linear(1.0, None, 1.0), []
    axes.plot(years, flow, ".", color="0.7", markersize=4)
    for name, loss in {"quadratic": None, "L1()": fm.L1()}.items():
        mhe = fm.MHE(model, horizon=10, Q=1469.1, R=15099, x0=flow[0], P0=1e7, w_loss=loss)
        level = mhe.smooth(flow).x[:, 0]
        axes.plot(years, level, label=name, drawstyle="steps-mid")
        changes = np.diff(level)
        largest, second = np.argsort(-np.abs(changes))[:2]
        when = f"{years[largest]:.0f} to {years[largest + 1]:.0f}"
        rows.append([name, when, *changes[[largest, second]], int((np.abs(changes) > 1e-6).sum())])
    header = ["process loss", "largest change", "its size", "next largest", "years with a change"]
    study.table("The Nile: the smoothed level", header, rows)


def run(most_trials: int) -> Study:
    study = Study("Robust losses", most_trials)
    cart, river = study.panels("losses", ["the pendulum's angle, with outliers", "the Nile's flow"])
    outliers(study, cart)
    nile(study, river)
    river.set_xlabel("year")
    cart.legend(**LEGEND)
    river.legend(**LEGEND)
    return study
