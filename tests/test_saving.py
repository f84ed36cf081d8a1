import copy
import io
import json
import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from common import REFERENCE, exact_filter
from saved_cases import (
    CASES,
    FOLDER,
    SAVED_AT,
    TUNING,
    U,
    Y,
    advanced,
    finish,
    mhe,
    pendulum,
    spring,
)

import fastmhe as fm
from fastmhe._estimators.storage import VERSION

RESUME = """
import pickle, sys
from pathlib import Path
from saved_cases import *
folder = Path(sys.argv[1])
for name, build in CASES.items():
    restored = build()
    restored.restore(folder / name)
    unpickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
    np.save(folder / f"{name}.npy", [finish(restored), finish(unpickled)])
"""


def test_a_run_resumes_in_a_new_process(tmp_path):
    for name in CASES:
        estimator = advanced(name)
        estimator.save(tmp_path / name)
        (tmp_path / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", RESUME, tmp_path], env=environment, check=True)
    for name in CASES:
        for resumed in np.load(tmp_path / f"{name}.npy"):
            np.testing.assert_allclose(resumed, finish(advanced(name)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_copies_made_between_update_and_predict_go_on_alike(name):
    original, copied, untouched = (CASES[name]() for _ in range(3))
    for y, u in zip(Y[:12], U, strict=False):
        expected = untouched.step(y, u).x
        for estimator in (original, copied):
            np.testing.assert_allclose(estimator.update(y, u).x, expected, rtol=0, atol=1e-12)
        copied = copy.deepcopy(original)
        original.predict(u)
        copied.predict(u)


def test_changed_parameters_and_bounds_are_part_of_the_state(tmp_path):
    original, restored = mhe(), mhe()
    original.set_params(k=2.0)
    original.set_bounds(x_bounds=(-0.5, 0.5), w_bounds=(-0.2, 0.2))
    original.run(Y[:SAVED_AT], U[:SAVED_AT])
    original.set_bounds(w_bounds=None)
    original.save(tmp_path / "state")
    restored.restore(tmp_path / "state")
    assert np.array_equal(finish(restored), finish(original))


def test_there_is_a_kept_file_for_every_format_version():
    assert {path.name.split("_")[0] for path in FOLDER.glob("*.npz")} == {
        f"v{i + 1}" for i in range(VERSION)
    }


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_files_of_every_format_version_still_open(path):
    name = path.stem.partition("_")[2]
    restored = CASES[name]()
    restored.restore(path)
    np.testing.assert_allclose(finish(restored), finish(advanced(name)), atol=1e-4)


def rewritten(content, **changes):
    out = io.BytesIO()
    np.savez(out, **dict(np.load(io.BytesIO(content))) | changes)
    return out.getvalue()


def test_a_damaged_file_is_refused_and_changes_nothing(tmp_path):
    path, estimator = tmp_path / "state", advanced("mhe")
    CASES["mhe"]().save(path)
    good = path.read_bytes()
    header = json.loads(str(np.load(path)["header"]))
    damaged = [good[:size] for size in range(0, len(good), 499)] + [good[:-1], b"t,y\n0,1\n"]
    damaged.append(good[:200] + bytes([good[200] ^ 1]) + good[201:])
    for name, value in {
        "states": np.zeros((99, 3)),
        "lower": np.zeros(3),
        "samples": "many",
        "bounded": 1,
        "probe_states": np.zeros((2, 9)),
    }.items():
        damaged.append(rewritten(good, **{name: value}))
    damaged.append(rewritten(good, samples=np.array([print], dtype=object)))
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a complete file"):
            estimator.restore(path)
    path.write_bytes(rewritten(good, header=json.dumps(header | {"version": VERSION + 1})))
    with pytest.raises(ValueError, match="Upgrade fastmhe"):
        estimator.restore(path)
    with pytest.raises(FileNotFoundError):
        estimator.restore(tmp_path / "absent")
    assert np.array_equal(finish(estimator), finish(advanced("mhe")))


def varied(gravity=1, push=1, gain=1, k=1, **options):
    return fm.Model.continuous(
        lambda x, u, p: [x[1], -np.sin(x[0]) * gravity * p["k"] + push * u[0]],
        lambda x, u, p: gain * x, states=2, inputs=1, params={"k": k}, dt=0.2, **options,
    )  # fmt: skip


@pytest.mark.parametrize("options", [{}, {"gravity": 1 + 1e-14}, {"trace": False}])
def test_the_same_equations_in_another_form_are_the_same_model(tmp_path, options):
    original, restored = mhe(), mhe(varied(**options))
    original.run(Y[:SAVED_AT], U[:SAVED_AT])
    original.save(tmp_path / "state")
    restored.restore(tmp_path / "state")
    np.testing.assert_allclose(finish(restored), finish(original), atol=1e-6)


def test_other_constraints_and_another_order_of_models_are_refused(tmp_path):
    def limited(power):
        return mhe(constraints=[fm.Constraint(lambda x, u, p: x[0] ** power, upper=1)])

    def mixed(*stiffnesses):
        return fm.MultiModelMHE([spring(k) for k in stiffnesses], horizon=5, **TUNING)

    for first, second in ((limited(2), limited(4)), (mixed(1, 2), mixed(2, 1))):
        first.save(tmp_path / "state")
        with pytest.raises(ValueError, match="different (constraints|model)"):
            second.restore(tmp_path / "state")


@pytest.mark.parametrize("Q", [[[0.02, 0.01], [0.01, 0.03]], [0, 0.1]])
def test_the_restoring_estimator_brings_its_own_tuning(tmp_path, Q):
    """While the window holds the whole log, it is as if that tuning had always held."""
    options = {"horizon": 30, "w_bounds": (-0.1, 0.1), "tol": 1e-10}
    original = mhe(**options)
    restored, expected = (fm.MHE(pendulum(), **options, **TUNING | {"Q": Q}) for _ in range(2))
    for estimator in (original, expected):
        estimator.run(Y[:SAVED_AT], U[:SAVED_AT])
    original.save(tmp_path / "state")
    restored.restore(tmp_path / "state")
    np.testing.assert_allclose(finish(restored), finish(expected), atol=1e-8)


def test_other_bounds_hold_from_the_restored_sample_on(tmp_path):
    original, restored = mhe(x_bounds=(-0.3, 0.3)), mhe(x_bounds=(-0.8, 0.8))
    original.run(Y[:SAVED_AT], U[:SAVED_AT])
    original.save(tmp_path / "state")
    restored.restore(tmp_path / "state")
    original.set_bounds(x_bounds=(-0.8, 0.8))
    x = finish(restored)
    assert np.abs(x).max() == pytest.approx(0.8)
    np.testing.assert_allclose(x, finish(original), atol=1e-12)


def test_restoring_takes_back_later_changes_of_the_bounds(tmp_path):
    estimator = mhe(x_bounds=(-2, 2))
    estimator.save(tmp_path / "state")
    estimator.set_bounds(x_bounds=(5, None), w_bounds=(0, 0))
    estimator.restore(tmp_path / "state")
    assert np.array_equal(finish(estimator), finish(mhe(x_bounds=(-2, 2))))


def test_a_large_state_does_not_hide_another_model(tmp_path):
    first, second = (
        fm.KalmanFilter(fm.Model.linear([[1, dt], [0, 1]], None, [[1, 0]]), Q=1, R=1, x0=6e6, P0=1)
        for dt in (0.1, 0.2)
    )
    first.reset(x0=[6e6, 0])
    first.save(tmp_path / "state")
    with pytest.raises(ValueError, match="different model"):
        second.restore(tmp_path / "state")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no permission bits")
def test_saving_again_keeps_the_permissions(tmp_path):
    path = tmp_path / "state"
    path.touch(0o600)
    mhe().save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: mhe(pendulum(substeps=2)), "model"),
        (lambda: mhe(pendulum(G=np.diag([1, 2]))), "model"),
        (lambda: mhe(varied(gravity=1.001)), "model"),
        (lambda: mhe(varied(push=1.001)), "model"),
        (lambda: mhe(varied(gain=1.001)), "model"),
        (lambda: mhe(varied(gain=2, trace=False)), "model"),
        (lambda: mhe(varied(k=1.001)), "model"),
        (lambda: mhe(pendulum(angles=[0])), "angles"),
        (lambda: mhe(horizon=6), "horizon"),
        (lambda: mhe(arrival="fixed"), "arrival"),
        (lambda: mhe(estimate={"k": fm.Parameter(1)}), "estimate"),
        (lambda: fm.EKF(pendulum(), **TUNING), "estimator"),
    ],
)
def test_a_file_from_another_estimator_is_refused(tmp_path, other, difference):
    other().save(tmp_path / "state")
    with pytest.raises(ValueError, match=f"different {difference}"):
        mhe().restore(tmp_path / "state")


def test_a_save_that_fails_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "state"
    mhe().save(path)
    before = path.read_bytes()

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space left.*state"):
        advanced("rti").save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_results_pickle():
    estimator = CASES["mhe"]()
    for result in (estimator.run(Y, U), estimator.update(Y[0])):
        again = pickle.loads(pickle.dumps(result))
        assert np.array_equal(again.P, result.P)
        assert np.array_equal(again.params["k"], result.params["k"])


def test_a_version_1_file_from_a_long_gap_does_not_pass_rounding_off_as_knowledge():
    # It was saved after the first 250 samples, when the mean had grown by 1e24 and rounding had
    # erased the stable mode. That mode takes some tens of samples to be learnt again.
    A, C = np.array([[1.2, 0.3], [0.1, 0.8]]), np.array([[1.0, 0.5]])
    log = np.r_[np.ones(10), np.full(250, np.nan), np.ones(60)][:, None]
    restored = fm.MHE(fm.Model.linear(A, None, C), horizon=5, Q=0.1, R=1, x0=0, P0=1)
    restored.restore(REFERENCE / "v1_in_a_gap.npz")
    history, (x, deviations) = restored.run(log[250:]), exact_filter(A, C, log, 0.1, 1.0, 1.0)
    assert history.ok.all()
    stated = np.sqrt(np.einsum("kii->ki", history.P))
    assert (np.abs(history.x - x[250:]) < 3 * stated).all()
    assert (np.abs(history.x - x[250:]) < 0.01 * deviations[250:])[-1].all()


def test_saving_waits_for_a_reader_to_close_the_file(tmp_path):
    """On Windows, a file that is open cannot be replaced."""
    path, estimator = tmp_path / "state.npz", advanced("kalman")
    CASES["kalman"]().save(path)
    reader = threading.Timer(0.2, path.open("rb").close)
    reader.start()
    estimator.save(path)
    reader.join()
    restored = CASES["kalman"]()
    restored.restore(path)
    np.testing.assert_array_equal(finish(restored), finish(estimator))
