"""Balance a pendulum from its measured angle. Plant, controller and estimator are all compiled."""

import time

import numba
import numpy as np

import fastmhe as fm

DT, ANGLE_NOISE = 0.01, 0.01


@numba.njit
def acceleration(angle, speed, torque):
    return 9.81 * np.sin(angle) - 0.1 * speed + torque


# The third state is an unknown torque, such as that of a load. The controller cancels it.
model = fm.Model.continuous(
    lambda x, u, p: [x[1], acceleration(x[0], x[1], u[0] + x[2]), 0],
    lambda x, u, p: [x[0]],
    states=["angle", "speed", "load"],
    inputs=["torque"],
    dt=DT,
)
mhe = fm.MHE(model, horizon=10, Q=[0, 1e-6, 1e-4], R=ANGLE_NOISE**2, x0=0, P0=1, rti=True)


@numba.njit(nogil=True)
def simulate(estimator, rng, samples):
    angle, speed, load = 0.4, 0.0, 1.5
    angles, failures = np.empty(samples), 0
    for k in range(samples):
        estimate = estimator.update(angle + ANGLE_NOISE * rng.standard_normal())
        failures += not estimate.ok
        torque = -30 * estimate.x[0] - 8 * estimate.x[1] - estimate.x[2]
        estimator.predict(torque)
        speed += DT * acceleration(angle, speed, torque + load)
        angle += DT * speed
        angles[k] = angle
    return angles, failures


handle, rng = fm.to_numba(mhe), np.random.default_rng(0)
simulate(handle, rng, 0)  # compiles the loop
started = time.perf_counter()
angles, failures = simulate(handle, rng, 20_000)
micros = 1e6 * (time.perf_counter() - started) / len(angles)

print(f"RMS angle once settled: {np.sqrt(np.mean(angles[500:] ** 2)):.4f} rad")
print(f"estimated load: {mhe.forecast(steps=1)[0, 2]:.2f} (true 1.5)")
print(f"{failures} failed samples, {micros:.1f} us per sample for the whole loop")
