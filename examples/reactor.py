"""Three concentrations in a batch reactor, from its pressure alone.

From a poor first guess the EKF settles on negative concentrations. MHE knows the bounds.
Give a file name to save a figure, which needs Matplotlib.
"""

import sys

import numpy as np

import fastmhe as fm


def rates(x, u, p):
    A, B, C = x
    splitting = 0.5 * A - 0.05 * B * C
    pairing = 0.2 * B**2 - 0.01 * C
    return [-splitting, splitting - 2 * pairing, splitting + pairing]


def pressure(x, u, p):
    return [32.84 * x.sum()]


model = fm.Model.continuous(rates, pressure, states=["A", "B", "C"], outputs=["pressure"], dt=0.25)
X, Y = model.simulate([0.5, 0.05, 0], steps=120, R=0.0625, rng=0)

settings = {"Q": 1e-6, "R": 0.0625, "x0": [1, 0, 4], "P0": 0.25}
histories = {
    "EKF": fm.EKF(model, **settings).run(Y),
    "MHE": fm.MHE(model, horizon=10, x_bounds=(0, None), **settings).run(Y),
}

print(f"truth ends at {X[-1].round(3)}")
for name, history in histories.items():
    error = np.sqrt(np.mean((history.x - X)[20:] ** 2))
    print(f"{name}   ends at {history.x[-1].round(3)}, RMS error {error:.3f}")

if __name__ == "__main__" and len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    t = model.dt * np.arange(len(Y))
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.9), sharey=True, layout="constrained")
    for i, axes in enumerate(panels):
        axes.axhspan(-1, 0, color="0.93", label="impossible")
        axes.plot(t, X[:, i], color="0.7", lw=5, label="truth")
        axes.plot(t, histories["EKF"].x[:, i], "--", color="#D55E00", label="EKF")
        axes.plot(t, histories["MHE"].x[:, i], color="#0072B2", label="MHE")
        axes.set(title=model.states[i], xlabel="time", xlim=(0, t[-1]), ylim=(-1, 2))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("concentration")
    panels[0].legend(frameon=False)
    figure.savefig(sys.argv[1], dpi=130)
