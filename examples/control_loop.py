"""Stop a mass on a spring with LQR and MHE, as a python-control interconnection."""

import control as ct
import numpy as np

import fastmhe as fm

DT, NOISE = 0.1, 0.02
mass = ct.ss([[0, 1], [-1, -0.05]], [[0], [1]], [[1, 0]], 0).sample(DT)
plant = ct.ss(mass, states=["position", "speed"], inputs="force", outputs="y", name="plant")

model = fm.Model.linear(
    plant.A, plant.B, plant.C, dt=DT, states=plant.state_labels, inputs=["force"], outputs=["seen"]
)
mhe = fm.MHE(model, horizon=10, Q=1e-6, R=NOISE**2, x0=0, P0=1, x_bounds=([-2, -1], [2, 1]))

gain, _, _ = ct.dlqr(plant, np.eye(2), 1)
law = ct.ss([], [], [], -gain, dt=DT, inputs=["position_hat", "speed_hat"], outputs="force")
sensor = ct.summing_junction(["y", "noise"], "seen", dt=DT)
loop = ct.interconnect(
    [plant, sensor, fm.to_control(mhe), law], inputs="noise", outputs=["y", "speed_hat"]
)

T = DT * np.arange(120)
noise = NOISE * np.random.default_rng(0).standard_normal(len(T))
# The plant starts at 1 and at rest. The last state is the estimator's, which starts at 0.
response = ct.input_output_response(loop, T, noise, [1, 0, 0])

position, speed_estimate = response.outputs
speed_error = (speed_estimate - response.states[1])[20:]
print(f"position: from {position[0]:.3f} to {position[-1]:.3f}")
print(f"RMS error of the estimated speed: {np.sqrt(np.mean(speed_error**2)):.4f}")
