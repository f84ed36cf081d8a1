"""Bad input gets an error that names it, and changes nothing. Odd but good input works."""

import copy
import tracemalloc

import numpy as np
import pytest
from common import estimator

import fastmhe as fm
from fastmhe._problems import PROBLEMS

_, Y, U = PROBLEMS["cart"].simulate(0, 30)
NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("R", np.eye(3), r"R has shape \(3, 3\), but the model has 2 outputs"),
        ("R", [[1, 0.5], [0, 1]], "R is not symmetric"),
        ("R", -1, "R holds the variance -1"),
        ("R", np.ones((2, 2)), "R is not positive definite"),
        ("Q", -1, "Q holds the variance -1"),
        ("Q", [1, 2], "Q has shape"),
        ("Q", NAN, "Q holds NaN"),
        ("Q", 1j, "Q must hold real numbers"),
        ("Q", None, "Q must hold real numbers"),
        ("P0", 2 - np.eye(4), "P0 is not positive semidefinite"),
        ("P0", INF, "P0 holds NaN or infinity"),
        ("x0", [0, NAN, 0, 0], "x0 holds NaN"),
        ("x0", [0, 0], "x0 has shape"),
        ("x0", "0", "x0 must hold real numbers"),
        ("x0", [[0, 0], [0]], "x0 is not a rectangular array"),
        ("x_bounds", (1, 0), "x_bounds is crossed"),
        ("x_bounds", 0, "x_bounds must be a pair"),
        ("x_bounds", np.array(0.0), "x_bounds must be a pair"),
        ("x_bounds", (INF, None), "lower side of x_bounds"),
        ("w_bounds", (NAN, 1), "lower side of w_bounds"),
        ("v_bounds", (0, [1, 2, 3]), "upper side of v_bounds"),
        ("horizon", 0, "horizon is 0"),
        ("horizon", 2.5, "horizon must be an integer"),
        ("horizon", True, "horizon must be a whole number"),
        ("horizon", 10**400, "horizon is"),
        ("arrival", "smooth", "arrival is 'smooth'. Use one of"),
        ("arrival", fm.DeadZoneArrival, "arrival is"),
        ("tol", 0, "tol is 0"),
        ("max_iter", 0, "max_iter is 0"),
        ("time_limit", -1, "time_limit is -1"),
        ("rti", "yes", "rti must be True or False"),
        ("estimate", {"mass": fm.Parameter(1)}, "estimate names 'mass'"),
        ("estimate", ["mass"], "estimate is"),
        ("v_loss", "huber", "v_loss holds 'huber'"),
        ("w_loss", [None], "w_loss has 1 entries"),
        ("constraints", [lambda x, u, p: x], "constraints must be a list of Constraint"),
        ("constraints", [fm.Constraint(lambda x, u, p: x, 1, 0)], r"constraints\[0\] is crossed"),
        ("constraints", [fm.Constraint(lambda x, u, p: x, [0, 0])], r"constraints\[0\] has shape"),
        ("homotopy", True, "homotopy must be a Homotopy"),
        ("horizn", 3, "horizn"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_a_bad_setting_is_named(name, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator("cart", **{name: value})


def test_a_kalman_filter_needs_a_linear_model():
    with pytest.raises(ValueError, match="not affine.*EKF"):
        fm.KalmanFilter(PROBLEMS["cart"].model(), Q=1, R=1, x0=0, P0=1)
    with pytest.raises(TypeError, match="model must be a fastmhe Model"):
        fm.EKF(print, Q=1, R=1, x0=0, P0=1)


BAD_CALLS = [
    (lambda e: e.update([1.0]), "y has shape"),
    (lambda e: e.update(np.zeros((2, 2))), "y has shape"),
    (lambda e: e.update([INF, 0.0]), "y holds infinity"),
    (lambda e: e.update(np.array([1j, 0])), "y must hold real numbers"),
    (lambda e: e.update(["1", "2"]), "y must hold real numbers"),
    (lambda e: e.update(None), "y must hold real numbers"),
    (lambda e: e.update(Y[0], R=-1), "R holds the variance"),
    (lambda e: e.update(Y[0], R=2.0, delay=-1), "delay is -1"),
    (lambda e: e.update(Y[0], delay=1.5), "delay must be an integer"),
    (lambda e: e.step(Y[0], [NAN]), "u holds NaN"),
    (lambda e: e.step(Y[0], np.zeros(2)), "u has shape"),
    (lambda e: e.step(Y[0], 1.0, dt=-1.0), "dt is -1"),
    (lambda e: e.predict(INF), "u holds NaN or infinity"),
    (lambda e: e.run(Y.T, U), r"transposed, so try Y\.T"),
    (lambda e: e.run(Y), "U is missing"),
    (lambda e: e.run(Y, U[1:]), "U has 29 rows"),
    (lambda e: e.run(Y, np.r_[U[1:], [[NAN]]]), r"U holds NaN or infinity at index \[29, 0\]"),
    (lambda e: e.run(np.r_[Y[1:], [[0, INF]]], U), "Y holds infinity"),
    (lambda e: e.smooth(Y, U, t=[0, 1]), "t has shape"),
    (lambda e: e.forecast(), "forecast needs"),
    (lambda e: e.forecast(U, steps=2), "steps is 2, but U has 30 rows"),
    (lambda e: e.forecast(steps=10**10), "steps is"),
    (lambda e: e.reset(x0=0, P0=-1), "P0 holds the variance"),
    (lambda e: e.set_params(mass=1), "'mass' is not among the fixed parameters"),
    (lambda e: e.set_bounds(x_bounds=(0, 1), v_bounds=(1, 0)), "v_bounds is crossed"),
    (lambda e: e.save(3), "path must be a file name"),
]


@pytest.mark.parametrize("rti", [False, True])
def test_a_bad_call_is_named_and_leaves_the_estimator_unchanged(rti):
    mhe = estimator("cart", rti=rti, horizon=5)
    expected = copy.copy(mhe).run(Y, U).x
    for k, (call, message) in enumerate(BAD_CALLS):
        with pytest.raises((ValueError, TypeError), match=message):
            call(mhe)
        assert np.array_equal(mhe.step(Y[k], U[k]).x, expected[k])


def test_the_first_input_must_be_given_and_is_then_held():
    held, given = estimator("cart"), estimator("cart")
    with pytest.raises(ValueError, match="u is missing"):
        held.step(Y[0])
    assert np.array_equal(held.predict(2.0), given.predict(2.0))
    assert np.array_equal(held.predict(), given.predict(2.0))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda a: a.tolist(),
    "integers": lambda a: a.astype(int),
    "float32": lambda a: a.astype(np.float32),
    "big endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "masked": np.ma.masked_array,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[..., ::-1].copy()[..., ::-1],
    "fortran": np.asfortranarray,
    "read-only": read_only,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_array_gives_the_same_answer(form):
    rng, A = np.random.default_rng(0), np.array([[0.0, 1], [-1, 1]])
    Y, U = rng.integers(-9, 9, (2, 12, 2)).astype(float)
    tuning = {
        "Q": np.array([[2.0, 1], [1, 3]]),
        "R": np.array([1.0, 2]),
        "x0": A[1],
        "P0": np.eye(2),
    }

    def build(form):
        model = fm.Model.linear(form(A), form(A.T), form(np.eye(2)))
        return fm.MHE(
            model,
            horizon=3,
            x_bounds=(form(-4 * np.ones(2)), 4),
            **{k: form(v) for k, v in tuning.items()},
        )

    expected, stepped = build(np.array).run(Y, U).x, build(form)
    assert np.array_equal(build(form).run(form(Y), form(U)).x, expected)
    assert np.array_equal(
        [stepped.step(form(y), form(u)).x for y, u in zip(Y, U, strict=True)], expected
    )


def test_masked_values_are_missing():
    masked = np.ma.masked_greater(Y, 2.6)
    expected, stepped = estimator("cart").run(masked.filled(NAN), U).x, estimator("cart")
    assert masked.mask.any()
    assert np.array_equal(estimator("cart").run(masked, U).x, expected)
    assert np.array_equal([stepped.step(y, u).x for y, u in zip(masked, U, strict=True)], expected)


def test_callers_arrays_are_neither_changed_nor_kept_and_results_never_change():
    given = {"x0": np.array([0, 2.3, 0, 0]), "Q": np.eye(4), "R": np.ones(2), "P0": np.eye(4)}
    untouched = estimator("cart", **given)
    mhe, y, u = estimator("cart", **given), Y.copy(), U.copy()
    history, estimate = mhe.run(y, u), mhe.step(y[0], u[0])
    assert np.array_equal(y, Y)
    before = copy.deepcopy((history.x, estimate.x, estimate.P, estimate.trajectory))
    for array in (*given.values(), y, u, estimate.x, mhe.predict()):
        array[...] = NAN
    mhe.reset()
    assert np.array_equal(mhe.run(Y, U).x, untouched.run(Y, U).x)
    for old, new in zip(
        before, (history.x, estimate.x, estimate.P, estimate.trajectory), strict=True
    ):
        assert np.array_equal(old, new)


def test_empty_and_one_row_logs():
    mhe = estimator("cart")
    assert mhe.run(Y[:0], U[:0]).x.shape == mhe.smooth(Y[:0], U[:0]).x.shape == (0, 4)
    assert mhe.forecast(U[:0]).shape == (0, 4)
    np.testing.assert_allclose(mhe.smooth(Y[:1], U[:1]).P, mhe.run(Y[:1], U[:1]).P, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "horizon"), [("cart", 10**10), ("cart", 1e10), ("chain24", 10**7)]
)
def test_a_huge_horizon_is_refused_before_anything_is_allocated(name, horizon):
    model = PROBLEMS[name].model()
    tracemalloc.start()
    with pytest.raises(ValueError, match="horizon"):
        fm.MHE(model, horizon=horizon, Q=1, R=1, x0=0, P0=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize("name", ["x", "P", "Q", "R", "x_bounds"])
def test_assigning_a_setting_is_refused_rather_than_ignored(name):
    with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
        setattr(estimator("cart"), name, 1.0)


def test_none_in_a_measurement_points_to_nan():
    with pytest.raises(TypeError, match="holds None. A missing value is NaN"):
        estimator("cart").update([0.1, None])


def test_a_parameter_keeps_no_list_of_the_callers():
    sides = [0, None]
    parameter = fm.Parameter(1, bounds=sides)
    sides[0] = 5
    assert parameter.bounds == (0, None)


@pytest.mark.parametrize(
    ("other", "message"), [({"states": ["v", "p"]}, "same order"), ({"angles": [0]}, "angles")]
)
def test_mixed_models_must_mean_the_same_by_their_channels(other, message):
    first, second = (
        fm.Model.linear(np.eye(2), None, np.eye(2), **{"states": ["p", "v"]} | changes)
        for changes in ({}, other)
    )
    with pytest.raises(ValueError, match=message):
        fm.MultiModelMHE([first, second], horizon=2, Q=1, R=1, x0=0, P0=1)
