"""A quadrotor on a figure of eight: twelve states, and dynamics that couple nearly all of them.

The state is the position, the velocity in the body frame, roll, pitch and yaw, and the body's
angular rates. The inputs are the four rotors' thrusts in newtons. A position fix, a magnetometer
and a gyroscope are measured.
"""

from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._problems.problem import Problem

DT = 0.05
MASS, GRAVITY, DRAG = 1.0, 9.81, 0.25
INERTIA = np.array([0.010, 0.012, 0.020])
MAGNETIC_FIELD = np.array([0.4, 0.0, -0.9])
# Rotor thrusts to total thrust and the three torques.
MIXER = np.array(
    [
        [1.0, 1.0, 1.0, 1.0],
        [0.12, 0.12, -0.12, -0.12],
        [-0.12, 0.12, 0.12, -0.12],
        [0.02, -0.02, 0.02, -0.02],
    ]
)


def body_to_world(angles: Any) -> Any:
    (sr, sp, sy), (cr, cp, cy) = np.sin(angles), np.cos(angles)
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def cross(a: Any, b: Any) -> Any:
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def rates(x: Any, u: Any, p: Any) -> Any:
    velocity, angles, spin = x[3:6], x[6:9], x[9:]
    rotation, wrench = body_to_world(angles), MIXER @ u
    unpowered = -GRAVITY * rotation[2] - cross(spin, velocity) - DRAG / MASS * velocity
    sr, cr = np.sin(angles[0]), np.cos(angles[0])
    yaw_rate = (spin[1] * sr + spin[2] * cr) / np.cos(angles[1])
    return [
        *(rotation @ velocity),
        unpowered[0],
        unpowered[1],
        unpowered[2] + wrench[0] / MASS,
        spin[0] + yaw_rate * np.sin(angles[1]),
        spin[1] * cr - spin[2] * sr,
        yaw_rate,
        *((wrench[1:] - cross(spin, INERTIA * spin)) / INERTIA),
    ]


def sensors(x: Any, u: Any, p: Any) -> Any:
    return np.concatenate([x[:3], body_to_world(x[6:9]).T @ MAGNETIC_FIELD, x[9:]])


def autopilot(k: int, x: Array) -> Array:
    """Cascaded PD control on the true state: without it the vehicle would tumble."""
    t, angles = k * DT, x[6:9]
    target = np.array([2 * np.sin(0.6 * t), np.sin(1.2 * t), 1 + 0.5 * np.sin(0.4 * t)])
    rotation = body_to_world(angles)
    push = 2.0 * (target - x[:3]) - 2.0 * rotation @ x[3:6] + [0, 0, GRAVITY]
    forward, left, up = body_to_world(np.array([0, 0, angles[2]])).T @ push
    attitude = np.array([-np.arctan2(left, up), np.arctan2(forward, up), 0.8 * np.sin(0.5 * t)])
    torque = INERTIA * (40.0 * (attitude - angles) - 11.0 * x[9:])
    return np.linalg.solve(MIXER, np.array([MASS * push @ rotation[:, 2], *torque]))


QUADROTOR = Problem(
    name="quadrotor",
    f=rates,
    h=sensors,
    nx=12,
    nu=4,
    dt=DT,
    tuning={
        "horizon": 20,
        "Q": (1e-6,) * 3 + (1e-3,) * 3 + (1e-6,) * 3 + (1e-3,) * 3,
        "R": (2.5e-3,) * 3 + (4e-4,) * 3 + (4e-4,) * 3,
        "x0": (0.0,) * 12,
        "P0": 0.1,
    },
    start=(0.2, -0.2, 0.5, 0.0, 0.0, 0.0, 0.1, -0.1, 0.3, 0.0, 0.0, 0.0),
    samples=150,
    control=autopilot,
)
