"""Models that call Python, against the same models traced."""

import _thread
import ctypes
import functools
import math
import pickle

import numpy as np
import pytest
from stage_calls import evaluate

from fastmhe._codegen.llvm import Library, compile_ir
from fastmhe._model import Model, compile_functions


def pendulum(m):
    return lambda x, u, p, w: [x[1], -p["g"] * m.sin(x[0]) * (1 + w[0]) + u[0]]


def position(m):
    return lambda x, u, p: [p["g"] * m.cos(x[0]), x[1] * x[0]]


def pendulum_jacobian(x, u, p, w):
    return [[0, 1], [-p["g"] * math.cos(x[0]) * (1 + w[0]), 0]]


def untraced(f, **options):
    return Model.discrete(f, f, states=1, outputs=1, trace=False, **options)


@pytest.mark.parametrize("jacobian", [None, pendulum_jacobian])
@pytest.mark.parametrize("method", [None, "rk4", "radau"])
def test_callbacks_match_the_traced_model(method, jacobian):
    build = functools.partial(Model.continuous, method=method, substeps=2)
    options = {"states": 2, "inputs": 1, "params": {"g": 9.8}, "noises": 1, "dt": 0.1}
    build = functools.partial(build if method else Model.discrete, **options)
    traced = build(pendulum(np), position(np))
    called = build(pendulum(math), position(math), trace=False, f_jacobian=jacobian)
    copy = pickle.loads(pickle.dumps(called))
    Z = [[0.3, -1, 9], [0, 1e-9, 5], [2, 0.004, 7]]
    for name in ("_dynamics", "_output"):
        found, expected = (
            evaluate(
                model,
                Z,
                [0.5],
                W=0.1 if name == "_dynamics" else None,
                estimated=("g",),
                function=getattr(model, name),
            )
            for model in (copy, traced)
        )
        assert found.compiled.calls_python and found.compiled.take_error() is None
        np.testing.assert_allclose(found.value, expected.value, rtol=1e-12, atol=1e-14)
        np.testing.assert_allclose(found.jacobian, expected.jacobian, atol=1e-8)
        np.testing.assert_allclose(found.noise_jacobian, expected.noise_jacobian, atol=1e-8)


def test_a_given_jacobian_is_used_in_place_of_differences():
    calls = []
    model = untraced(lambda x, u, p: calls.append(x) or 3 * x, f_jacobian=lambda x, u, p: 3)
    assert evaluate(model, [2.0]).jacobian == 3 and len(calls) == 1


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1, 1e6])
def test_differences_suit_any_units(unit):
    model = untraced(lambda x, u, p: math.sin(x[0] / unit))
    assert evaluate(model, [0.7 * unit]).jacobian * unit == pytest.approx(math.cos(0.7), rel=1e-8)


def test_differences_stay_inside_the_domain():
    at_zero = evaluate(untraced(lambda x, u, p: math.sqrt(x[0]) ** 2), [0.0])
    assert at_zero.compiled.take_error() is None and at_zero.jacobian == pytest.approx(1)
    assert evaluate(untraced(lambda x, u, p: np.sqrt(1 - x) ** 2), [1.0]).jacobian == pytest.approx(
        -1
    )


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("method", ["rk4", "radau"])
def test_an_exception_is_kept_and_stops_further_calls(method, kind):
    calls = []

    def f(x, u, p):
        calls.append(x)
        if len(calls) == 2:
            raise kind("from f")
        return -x

    model = Model.continuous(f, lambda x, u, p: x, states=1, dt=0.1, method=method, trace=False)
    result = evaluate(model, [[1.0], [2.0]])
    result.call()
    assert np.isnan(result.value).all() and len(calls) == 2
    assert isinstance(result.compiled.take_error(), kind) and result.compiled.take_error() is None
    result.call()
    np.testing.assert_allclose(result.value[:, 0], np.exp(-0.1) * np.array([1, 2]), rtol=1e-6)
    calls.clear()
    with pytest.raises(kind, match="from f"):
        model.simulate([1], steps=2)


def test_ctrl_c_during_native_code_is_kept():
    result = evaluate(untraced(lambda x, u, p: x), [1.0])
    arguments = ", ".join(f"i64 {argument}" for argument in result.arguments)
    library = Library(
        compile_ir(
            "define void @run(ptr %interrupt, ptr %stage) {\n call void %interrupt()\n"
            f" call void %stage({arguments})\n ret void\n}}"
        )
    )
    interrupt = ctypes.CFUNCTYPE(None)(_thread.interrupt_main)
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(library.address("run"))
    run(interrupt, result.compiled.address)
    assert isinstance(result.compiled.take_error(), KeyboardInterrupt) and np.isnan(result.value)


@pytest.mark.parametrize(
    ("f", "jacobian", "message"),
    [
        (lambda x, u, p: [1, 2], None, "f returned 2 values, but it must return 1"),
        (lambda x, u, p: x * 1j, None, "The result of f must hold real numbers"),
        (lambda x, u, p: x, lambda x, u, p: np.eye(2), r"f_jacobian has shape \(2, 2\)"),
    ],
)
def test_a_wrong_result_is_an_error(f, jacobian, message):
    model = Model.discrete(f, lambda x, u, p: x, states=1, trace=False, f_jacobian=jacobian)
    with pytest.raises((TypeError, ValueError), match=message):
        model.simulate([1], steps=2)


def test_other_functions_fall_back_only_on_an_untraced_model():
    def g(x, u, p):
        return [math.exp(x[0]), 1]

    model = untraced(lambda x, u, p: x)
    result = evaluate(model, [0.5], function=model._trace(g, "g"))
    np.testing.assert_allclose(result.jacobian[0], [[math.exp(0.5)], [0]], rtol=1e-9)
    assert not compile_functions([model._trace(lambda x, u, p: x, "g")], ())[0].calls_python
    with pytest.raises(TypeError, match="g cannot be traced"):
        Model.linear(1, None, 1)._trace(g, "g")


def test_outputs_must_be_given_if_h_cannot_be_tried():
    with pytest.raises(ValueError, match="Give outputs"):
        Model.discrete(max, lambda x, u, p: math.log(x[0] - 5), states=1, trace=False)
