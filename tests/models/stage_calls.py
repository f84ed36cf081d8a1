"""Calls compiled stage functions as the estimators do, and checks what they write."""

from types import SimpleNamespace

import numpy as np

from fastmhe._codegen.layout import aligned_zeros, padded
from fastmhe._model import compile_functions
from fastmhe._schema.window import stage_call

UNTOUCHED = -7.25e77


def evaluate(model, X, U=None, *, function=None, estimated=(), W=None, dt=None, past=None):
    """Values and Jacobians for the rows of X, which end with the estimated parameters."""
    function = function or model._dynamics
    (compiled,) = compile_functions([function], estimated)
    X = np.atleast_2d(np.asarray(X, float))
    count, n = X.shape
    ld, nw = padded(n), function.signature.noises
    size = n if function.dynamics else function.size

    def rows(values, width):
        return np.broadcast_to(0.0 if values is None else values, (count, width))

    values = [np.nan if name in estimated else value for name, value in model._values.items()]
    known = [rows(U, model.nu), rows(values, len(values))]
    known.append(rows(np.reshape((model.dt or 1.0) if dt is None else dt, (-1, 1)), 1))
    known = np.array(np.hstack(known + ([] if past is None else [past])), order="C")
    z, w = aligned_zeros((count, ld)), np.array(rows(W, nw), order="C")
    z[:, :n] = X
    # Each array has a spare row, and spare room in each row, which must stay as they are.
    value = aligned_zeros((count + 1, 2 * ld if function.dynamics else size + 1))
    jacobian, noise = (aligned_zeros((count + 1, k + 1, ld)) for k in (size, nw))
    for array in (value, jacobian, noise):
        array[:] = UNTOUCHED
    arrays = [w, known, value, jacobian, noise]
    arguments = [item for a in arrays for item in (a.ctypes.data, int(np.prod(a.shape[1:])))]

    def call():
        stage_call.prototype(compiled.address)(compiled.context, count, z.ctypes.data, *arguments)

    call()
    room = ld if function.dynamics else size
    for spare in (value[count], value[:, room:], jacobian[count], jacobian[:, size], noise[:, nw]):
        assert (spare == UNTOUCHED).all()
    for padding in (value[:, size:], jacobian[..., n:], noise[..., n:]):
        assert np.isin(padding, (0, UNTOUCHED)).all()
    value, jacobian, noise = (
        value[:count, :size],
        jacobian[:count, :size, :n],
        noise[:count, :nw, :n],
    )
    assert not any((array == UNTOUCHED).any() for array in (value, jacobian, noise))
    return SimpleNamespace(
        value=value,
        jacobian=jacobian.transpose(0, 2, 1) if function.dynamics else jacobian,
        noise_jacobian=noise.transpose(0, 2, 1),
        compiled=compiled,
        call=call,
        arguments=(compiled.context, count, z.ctypes.data, *arguments),
        memory=(z, arrays),
    )


def complex_step(function, x):
    """The Jacobian of an analytic function, exact to rounding."""
    steps = np.asarray(x, complex) + 1e-100j * np.eye(len(x))
    return np.array([np.ravel(function(point)).imag * 1e100 for point in steps]).T


def differences(function, x, step=1e-4):
    """The Jacobian by central differences of fourth order."""

    def along(move):
        near, far = (
            np.ravel(function(x + m)) - np.ravel(function(x - m)) for m in (move, 2 * move)
        )
        return (8 * near - far) / (12 * step)

    return np.array([along(move) for move in step * np.eye(len(x))]).T


def rk4(rate, x, dt, substeps=1):
    h = dt / substeps
    for _ in range(substeps):
        k1 = np.asarray(rate(x))
        k2 = np.asarray(rate(x + h / 2 * k1))
        k3 = np.asarray(rate(x + h / 2 * k2))
        k4 = np.asarray(rate(x + h * k3))
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x
