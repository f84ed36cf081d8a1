"""Reports and figures of a plant with thirty sensors that seldom speak."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmhe as fm

pytest.importorskip("matplotlib").use("agg")
OUTPUTS = [f"angle{i}" for i in range(30)]
WHEEL = fm.Model.discrete(
    lambda x, u, p: x + 0.05, lambda x, u, p: x + np.arange(30),
    states=["turn"], outputs=OUTPUTS, angles=OUTPUTS,
)  # fmt: skip
X, Y = WHEEL.simulate(0, steps=1000, Q=1e-4, R=1e-2, rng=0)
Y = np.where(np.random.default_rng(1).random(Y.shape) < 0.1, Y % (2 * np.pi), np.nan)


def run(Y, R=1e-2):
    return fm.EKF(WHEEL, Q=1e-4, R=R, x0=0, P0=0.01).run(Y)


def lines(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


def test_findings_come_once_for_each_cause_and_the_worst_first():
    large, *findings = run(Y + 0.5 * np.eye(30)[7] + 0.25 * np.eye(30)[3], R=0.1).report().findings
    assert len(findings) == 2 and large.startswith("angle7: innovations are 1.5")
    assert (
        findings[0].startswith("angle7: measurements are above")
        and "Likewise angle3" in findings[0]
    )
    assert "Lower Q or R" in findings[1] and findings[1].endswith(" more.")


def test_a_figure_keeps_to_twelve_panels_and_says_so():
    history = run(Y)
    figure = history.plot(reference={"turn": X[:, 0] % (2 * np.pi)})
    assert len(figure.axes) == 12 and "19 more" in figure.get_supxlabel()
    assert_allclose(lines(figure.axes[-1])["reference"], X[:, 0], atol=1e-12)
    assert len(history.plot("angle2?").axes) == 10
    output, innovation = history.plot("angle5", innovations=True).axes
    assert np.isfinite(lines(output)["estimate"]).all()
    assert np.nanmax(abs(lines(output)["estimate"] - Y[:, 5])) < 0.5
    assert_allclose(innovation.lines[0].get_ydata(), history.innovation[:, 5])
