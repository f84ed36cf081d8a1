"""Two tanks in series with one level sensor: both levels, and the lower valve's coefficient.

The upper tank is first guessed to be empty, where the slope of its outflow is infinite.
"""

import numpy as np

import fastmhe as fm


def rates(x, u, p):
    between, drain = p["upper_valve"] * np.sqrt(x[0]), p["lower_valve"] * np.sqrt(x[1])
    return [u[0] - between, between - drain]


def tanks(lower_valve):
    return fm.Model.continuous(
        rates,
        lambda x, u, p: [x[1]],
        states=["upper", "lower"],
        inputs=["pump"],
        outputs=["level"],
        params={"upper_valve": 0.2, "lower_valve": lower_valve},
        dt=1.0,
    )


U = 0.4 + 0.15 * np.sign(np.sin(np.arange(400) / 15))
X, Y = tanks(lower_valve=0.18).simulate([4, 3], U, Q=1e-4, R=0.05**2, rng=0)
Y[200:230] = np.nan  # the sensor drops out

mhe = fm.MHE(
    tanks(lower_valve=0.3),
    horizon=20,
    Q=1e-4,
    R=0.05**2,
    x0=[0, 3],
    P0=[25, 1],
    x_bounds=(0, 10),
    estimate={"lower_valve": fm.Parameter(variance=0.1**2, bounds=(0.01, 1))},
)
history = mhe.run(Y, U)

print(f"RMS error of the levels: {np.sqrt(np.mean((history.x - X)[50:] ** 2, axis=0)).round(3)}")
print(f"lower valve: {history.params['lower_valve'][-1]:.3f} (true 0.18, first guess 0.3)")
print(history.report())
