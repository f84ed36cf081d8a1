"""The study's peers are sound, and its command runs."""

import sys
from pathlib import Path

import numpy as np
import pytest

import fastmhe as fm


@pytest.fixture(autouse=True)
def study(monkeypatch):
    pytest.importorskip("filterpy")
    monkeypatch.syspath_prepend(Path(__file__).parents[1])


def test_on_a_linear_plant_the_ukf_and_the_particles_are_the_kalman_filter():
    from benchmarks.accuracy import methods, plant

    linear = plant.Plant(
        f=lambda x, u, p: [x[0] + 0.1 * x[1], 0.9 * x[1]], h=lambda x, u, p: [x[0]],
        start=[0, 0], sd0=3, sdw=[0.05, 0.2], sdv=0.1, samples=40,
    )  # fmt: skip
    trial = linear.trial(0, False)
    noise = {"Q": linear.sdw**2, "R": 0.01, "x0": trial.guess, "P0": 9}
    right = fm.KalmanFilter(linear.model(), **noise).run(trial.Y)
    deviations = np.sqrt(np.einsum("kii->ki", right.P))
    for method, tolerance in ((methods.ukf(linear, 1), 1e-9), (methods.particles(linear), 0.15)):
        x, P = method(trial)()
        assert abs((x - right.x) / deviations).max() < tolerance
        assert abs(np.sqrt(np.einsum("kii->ki", P)) / deviations - 1).max() < tolerance


def test_the_command_prints_its_tables(monkeypatch, capsys):
    from benchmarks.accuracy.__main__ import main

    monkeypatch.setattr(sys, "argv", ["accuracy", "one_sided", "--trials", "1"])
    main()
    assert "| one_sided | 1.00 (" in capsys.readouterr().out
