"""fm.rotation against SciPy's Rotation, on numbers and inside a model."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from stage_calls import differences, evaluate

import fastmhe as fm
from fastmhe import rotation as turn

RNG = np.random.default_rng(0)
ANGLES = np.array([0, 1e-200, 1e-9, 1e-4, 3.1e-3, 3.2e-3, 6.3e-3, 6.4e-3, 0.1, 1, 3, 3.14, 4, 7])
VECTORS = Rotation.from_rotvec(RNG.normal(size=(len(ANGLES), 3))).apply([1, 0, 0]) * ANGLES[:, None]


def theirs(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


def ours(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


UNIT = ours(Rotation.from_rotvec(VECTORS))
QUATERNIONS = np.concatenate([UNIT, -UNIT, 3 * UNIT])
OTHER = ours(Rotation.from_rotvec([0.3, -1, 2]))
# Each takes a quaternion. Products are compared as matrices, for which the sign does not count.
PAIRS = {
    "to_matrix": (turn.to_matrix, lambda q: theirs(q).as_matrix()),
    "to_rotvec": (turn.to_rotvec, lambda q: theirs(q).as_rotvec()),
    "rotate": (lambda q: turn.rotate(q, [1, -2, 3]), lambda q: theirs(q).apply([1, -2, 3])),
    "rotate a state": (
        lambda q: turn.rotate(OTHER, q[..., 1:]),
        lambda q: theirs(OTHER).apply(q[..., 1:]),
    ),
    "conjugate": (
        lambda q: turn.to_matrix(turn.conjugate(q)),
        lambda q: theirs(q).inv().as_matrix(),
    ),
    "multiply": (
        lambda q: turn.to_matrix(turn.multiply(turn.multiply(q, OTHER), q)),
        lambda q: (theirs(q) * theirs(OTHER) * theirs(q)).as_matrix(),
    ),
    "from_rotvec": (turn.from_rotvec, lambda v: ours(Rotation.from_rotvec(v))),
}


def traced(function, X):
    model = fm.Model.discrete(
        lambda x, u, p: x, lambda x, u, p: np.ravel(function(x)), states=X.shape[1]
    )
    return evaluate(model, X, function=model._output)


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_derivatives_are_scipys(name):
    function, reference = PAIRS[name]
    X = VECTORS if name == "from_rotvec" else QUATERNIONS
    expected, result = reference(X), traced(function, X)
    for values in (function(X), [function(x) for x in X], result.value.reshape(expected.shape)):
        np.testing.assert_allclose(values, expected, rtol=0, atol=4e-15)
    np.testing.assert_allclose(result.jacobian, [differences(reference, x) for x in X], atol=1e-10)


def test_small_rotations_keep_their_relative_accuracy():
    small = VECTORS[ANGLES < 3]
    np.testing.assert_allclose(turn.to_rotvec(turn.from_rotvec(small)), small, rtol=1e-15)


def test_a_half_turn_is_the_same_for_both_signs():
    halves = np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, -0.6, 0, 0.8]])
    for function in (turn.to_rotvec, lambda X: traced(turn.to_rotvec, X).value):
        np.testing.assert_array_equal(function(halves), function(-halves))
        np.testing.assert_allclose(abs(function(halves)), np.pi * abs(halves[:, 1:]))


def test_results_can_be_assigned_to_and_rows_can_be_traced():
    def function(x):
        out, q = np.zeros((2, 3)), fm.rotation.from_rotvec(np.zeros(3))
        q[1] = x[0]
        out[:] = turn.rotate(turn.multiply(q, [0, *x]), [x, [0, 0, 1]])
        return out

    X = RNG.normal(size=(3, 3))
    np.testing.assert_allclose(traced(function, X).value, [function(x).ravel() for x in X])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: turn.rotate([0, 0, 0, 0], [1, 2, 3]), r"q is zero, .* \[1, 0, 0, 0\]"),
        (lambda: turn.to_rotvec([[1, 0, 0, 0], [0, 0, 0, 0]]), r"q is zero at index \[1\]"),
        (lambda: turn.multiply([1, 0, 0, 0], [1, 2, 3]), r"b has shape \(3,\). Give a quaternion"),
        (lambda: turn.from_rotvec(1.0), r"v has shape \(\). Give a vector of 3"),
        (lambda: turn.conjugate("wxyz"), "q must hold real numbers"),
        (lambda: traced(turn.to_matrix, np.ones((1, 3))), r"q has shape \(3,\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
