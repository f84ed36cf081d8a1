"""A robot's pose from odometry, a compass and position fixes that arrive half a second late.

The compass wraps at ±π. Each fix is filed under the sample in which it was taken.
"""

import numpy as np

import fastmhe as fm

DELAY, FIX_EVERY = 5, 10  # samples


def rates(x, u, p):
    speed, turn_rate = u
    return [speed * np.cos(x[2]), speed * np.sin(x[2]), turn_rate]


model = fm.Model.continuous(
    rates,
    lambda x, u, p: x,
    states=["east", "north", "heading"],
    inputs=["speed", "turn_rate"],
    outputs=["fix_east", "fix_north", "compass"],
    angles=["compass"],
    dt=0.1,
)
noise = {"Q": [1e-4, 1e-4, 1e-4], "R": [0.05**2, 0.05**2, 0.1**2]}
U = np.tile([2.0, 0.4], (400, 1))
X, Y = model.simulate([0, 0, 3], U, **noise, rng=0)
compass = (Y[:, 2] + np.pi) % (2 * np.pi) - np.pi


def track(delay):
    mhe = fm.MHE(model, horizon=10, **noise, x0=[0, 0, 3], P0=0.1)
    poses = []
    for k, u in enumerate(U):
        estimate = mhe.update([np.nan, np.nan, compass[k]])
        if k % FIX_EVERY == DELAY:
            estimate = mhe.update([*Y[k - DELAY, :2], np.nan], delay=delay)
        poses.append(estimate.x)
        mhe.predict(u)
    return np.sqrt(np.mean((poses - X) ** 2, axis=0))


for label, delay in {"as if they were fresh": 0, "under their own sample": DELAY}.items():
    east, north, heading = track(delay)
    print(f"fixes filed {label}: errors of {np.hypot(east, north):.2f} m and {heading:.3f} rad")
