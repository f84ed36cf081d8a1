import shutil
import zipfile

import numpy as np
import pytest
import saved_cases as saved
from numpy.testing import assert_allclose

import fastmhe as fm

fmpy = pytest.importorskip("fmpy", minversion="0.3.32")  # 0.3.22 ignores discrete inputs
from fmpy.validation import validate_fmu  # noqa: E402

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
DT = 0.2


def estimator():
    model = fm.Model.continuous(
        lambda x, u, p: [x[1], p["gain"] * u[0] - p["k"] * np.sin(x[0])], lambda x, u, p: x,
        states=["θ <1>", "status"], inputs=["push\n&"], outputs=["θ <1>", "rate"],
        params={"k": 1.0, "gain": 1.0}, dt=DT,
    )  # fmt: skip
    return saved.mhe(model, x_bounds=(-0.9, 0.9), estimate={"k": fm.Parameter(0.1)})


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    path = tmp_path_factory.mktemp("unit") / "2 pendulums.fmu"
    fm.export_fmu(estimator(), path)
    return str(path)


def simulate(unit, step, Y=saved.Y, every=1, **options):
    """FMPy records, at the end of each step, the estimate of the last sample in it."""
    columns = [(name, float) for name in ("time", "θ <1>_measured", "rate", "push &")]
    signals = np.array(list(map(tuple, np.c_[DT * saved.K, Y, saved.U][::every])), columns)
    options |= {"stop_time": DT * len(Y), "output_interval": step, "input": signals}
    return fmpy.simulate_fmu(unit, **options)[1:]


def test_fmpy_finds_no_fault(unit):
    assert validate_fmu(unit) == []


@pytest.mark.parametrize("steps_per_sample", [1, 4])
def test_the_simulation_matches_run(unit, steps_per_sample):
    result = simulate(unit, DT / steps_per_sample, start_values={"gain": 0.8})[::steps_per_sample]
    mhe = estimator()
    mhe.set_params(gain=0.8)
    expected = mhe.run(saved.Y, saved.U)
    assert_allclose(np.c_[result["θ <1>"], result["status_estimate"]], expected.x, atol=1e-7)
    assert_allclose(result["θ <1>_std"] ** 2, expected.P[:, 0, 0], atol=1e-7)
    assert_allclose(result["k"], expected.params["k"], atol=1e-7)
    assert_allclose(result["k_std"] ** 2, expected.param_variances["k"], atol=1e-7)
    assert result["ok"].all() and not result["status"].any()


def test_a_long_step_uses_its_reading_once(unit):
    Y, U = np.where(saved.K[:, None] % 2, np.nan, saved.Y), np.repeat(saved.U[::2], 2, axis=0)
    assert_allclose(
        simulate(unit, 2 * DT, every=2)["θ <1>"], estimator().run(Y, U).x[1::2, 0], atol=1e-7
    )


def test_a_failed_sample_is_told(unit):
    Y = saved.Y.copy()
    Y[10, 0], told = 1e12, []
    result = simulate(unit, DT, Y, logger=lambda *entry: told.append(entry[-1]))
    assert np.flatnonzero(~result["ok"]).tolist() == [10] and len(told) == 1
    assert result["status"][10] == fm.Status.MEASUREMENT_REJECTED


def test_without_a_compiler_the_unit_has_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(RuntimeWarning, match="no binary"):
        fm.export_fmu(saved.CASES["multi_model"](), tmp_path / "unit.fmu")
    names = zipfile.ZipFile(tmp_path / "unit.fmu").namelist()
    assert "sources/fmu_unit.c" in names and not any("binaries" in name for name in names)
    assert validate_fmu(str(tmp_path / "unit.fmu")) == []
    with pytest.raises(ValueError, match=".fmu"):
        fm.export_fmu(estimator(), tmp_path / "unit.zip")
