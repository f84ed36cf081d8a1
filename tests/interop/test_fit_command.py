import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmhe as fm
from fastmhe._cli import main

MODEL = """
import fastmhe as fm
model = fm.Model.continuous(
    lambda x, u, p: p["gain"] * u - p["k"] * x, lambda x, u, p: x, dt=1.0, substeps=8,
    states=["level"], inputs=["pump"], outputs=["gauge"], params={"k": 1, "gain": [1]},
)
unknown = dict.fromkeys(model.params, fm.Parameter(100))
"""
BOTH = "estimate = unknown\nmhe = fm.MHE(model, horizon=3, Q=1, R=1, x0=0, P0=1)"
ONLINE = "ekf = fm.EKF(model, Q=1, R=1, x0=0, P0=1, estimate=unknown)"
PLAIN = "estimate, Q, R, x0, P0 = unknown, 1, 1, 0, 1"
SAVED = Path(__file__).parents[1] / "saved" / "values_v1.json"
FIT, RUN = ["fit", "plant.py", "a.csv", "b.csv"], ["run", "plant.py", "a.csv", "--values"]


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plant.py").write_text(MODEL + BOTH)
    found = runpy.run_path("plant.py")
    for seed, name in enumerate("abc"):
        U = np.random.default_rng(seed).normal(size=100)
        Y = found["model"].simulate(
            0, U, Q=0.01, R=0.04, rng=9 + seed, params={"k": 0.5, "gain": 2}
        )[1]
        np.savetxt(f"{name}.csv", np.c_[Y, U], delimiter=";", header="gauge;pump", comments="")
    return found["model"], found["unknown"]


def first_column(capsys):
    return [float(row.split(",")[0]) for row in capsys.readouterr().out.splitlines()[1:]]


@pytest.mark.parametrize("rest", [BOTH, ONLINE, PLAIN])
def test_it_prints_draws_and_saves_what_fit_finds(rest, plant, capsys):
    (model, unknown), _ = plant, Path("plant.py").write_text(MODEL + rest)
    assert main([*FIT, "--validate", "c.csv", "-o", "values.json", "--plot", "fit.png"]) == 0
    logs = [fm.read_log(f"{name}.csv", model) for name in "abc"]
    fit, printed = (
        fm.fit(model, logs[:2], estimate=unknown, Q=1, R=1, x0=0, P0=1),
        capsys.readouterr(),
    )
    assert str(fit) in printed.out and str(fit.validate(logs[2:])) in printed.out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    Path("plant.py").write_text(MODEL + BOTH)
    assert main([*RUN, "values.json"]) == 0
    mhe = fm.MHE(fit.model, horizon=3, Q=fit.Q, R=fit.R, x0=0, P0=1)
    assert_allclose(first_column(capsys), mhe.run(*logs[0][:2]).x[:, 0])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_starts_estimated_parameters_at_their_errors(encoding, plant, capsys):
    Path("plant.py").write_text(MODEL + ONLINE)
    Path("values.json").write_text(SAVED.read_text().replace("\n", "\r\n"), encoding)
    assert main([*RUN, "values.json"]) == 0
    model = runpy.run_path(_with('"k": 0.5, "gain": [2]'))["model"]
    unknown = {"k": fm.Parameter(1e-4), "gain": fm.Parameter(1e-2)}
    ekf = fm.EKF(model, Q=0.01, R=0.04, x0=0, P0=1, estimate=unknown)
    assert_allclose(first_column(capsys), ekf.run(*fm.read_log("a.csv", model)[:2]).x[:, 0])


def _with(params):
    Path("other.py").write_text(MODEL.replace('"k": 1, "gain": [1]', params))
    return "other.py"


@pytest.mark.parametrize(
    "change, message",
    [
        ({"fastmhe_values": 2}, "newer fastmhe"),
        ({"params": {"rate": 1}}, "'rate'"),
        ({"params": {"gain": [1, 2]}}, "'gain'"),
        ({"params": {"k": "0,5"}}, "'k'"),
        ({"outputs": ["other"]}, "for the outputs"),
        ({"R": [[-1]]}, "R"),
        ({"q": 1}, "must hold"),
    ],
)
def test_values_for_another_model_are_refused(change, message, capsys):
    Path("values.json").write_text(json.dumps(json.loads(SAVED.read_text()) | change))
    assert main([*RUN, "values.json"]) == 2
    error = capsys.readouterr().err
    assert "values.json" in error and message in error


@pytest.mark.parametrize(
    "rest, more, message",
    [
        ("", [], "lacks ['Q', 'R', 'x0', 'P0']"),
        ("Q = R = P0 = x0 = 1", [], "does not say what to fit"),
        (BOTH, ["-o", "a.csv"], "would overwrite the log"),
        (BOTH, ["empty.csv"], "empty.csv: it has no rows"),
        (BOTH, ["--validate", "blank.csv"], "blank.csv is empty"),
    ],
)
def test_a_refusal_says_why(rest, more, message, capsys):
    Path("plant.py").write_text(MODEL + rest)
    Path("empty.csv").write_text("gauge,pump\n")
    Path("blank.csv").write_text("gauge,pump\n,1\n")
    assert main([*FIT, *more]) == 2
    assert message in capsys.readouterr().err
