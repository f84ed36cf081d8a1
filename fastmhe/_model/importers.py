"""Reads the models of python-control, scipy.signal and CasADi."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from fastmhe import _checks as checks
from fastmhe._model import arguments, casadi_arguments, parameters
from fastmhe._model.stage import Signature
from fastmhe._model.tracing import casadi_functions, tracer
from fastmhe._model.tracing.recording import Untraceable


@dataclass(frozen=True)
class Imported:
    """Matrices (A, B, C, D) or functions (f, h), with the arguments that go with them."""

    definition: tuple
    continuous: bool
    dt: float | None
    options: dict[str, Any] = field(default_factory=dict)


def _is_from(value: Any, package: str) -> bool:
    """Asked before importing the package, which need not be installed."""
    return any(kind.__module__.startswith(f"{package}.") for kind in type(value).__mro__)


def _sample_time(own: Any, dt: Any) -> tuple[bool, float | None]:
    """Whether a system with the time base `own` is continuous, and its sample time."""
    dt = None if dt is None else checks.positive(dt, "dt")
    if not own and dt is None:
        raise ValueError("sys is in continuous time, so give dt, the time between samples.")
    if not own or own is True:
        return not own, dt
    if dt is not None and not np.isclose(dt, own, rtol=1e-9, atol=0):
        raise ValueError(f"dt is {dt:g}, but sys is discrete with dt = {own:g}. Leave dt out.")
    return False, float(own)


def read_scipy(sys: Any, dt: Any) -> Imported:
    if not _is_from(sys, "scipy.signal") or not hasattr(sys, "to_ss"):
        raise TypeError(
            f"sys must be an lti or a dlti system of scipy.signal, not {type(sys).__name__}. "
            "Wrap matrices or polynomials in scipy.signal.lti(...) or dlti(...)."
        )
    system = sys.to_ss()
    own = (
        True
        if sys.dt is None and "dlti" in (kind.__name__ for kind in type(sys).__mro__)
        else sys.dt
    )
    return Imported((system.A, system.B, system.C, system.D), *_sample_time(own, dt))


class _Time:
    """Stands for t, so that a time-varying system is refused, not frozen at one instant."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it reads the time t, which must be an input of the system instead")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __mod__ = __floordiv__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__ = __float__ = _refuse
    __index__ = __array__ = __array_ufunc__ = __array_function__ = _refuse


def read_control(sys: Any, dt: Any, trace: bool) -> Imported:
    wrong = TypeError(
        "sys must be a StateSpace, a TransferFunction or a NonlinearIOSystem of python-control, "
        f"not {type(sys).__name__}."
    )
    if not _is_from(sys, "control"):
        raise wrong
    import control

    if not isinstance(sys, control.TransferFunction | control.NonlinearIOSystem):
        raise wrong
    if sys.dt is None and isinstance(sys, control.LTI) and len(sys.poles()):
        raise ValueError(
            "sys has dt=None, which python-control takes for discrete time in forced_response, but "
            "for continuous time in c2d. Build it with dt=0 for continuous time, or with dt=True "
            "or its sample time for discrete time."
        )
    names = {"inputs": sys.input_labels, "outputs": sys.output_labels}
    if isinstance(sys, control.TransferFunction):
        try:
            sys = control.ss(sys)
        except (NotImplementedError, ValueError) as error:
            raise ValueError(f"sys has no state-space form in python-control: {error}") from error
    if not sys.nstates:
        raise ValueError("sys has no states, so there is nothing to estimate.")
    timing = _sample_time(sys.dt, dt)
    names["states"] = sys.state_labels
    # Labels such as y[0] are python-control's own, not names that the user gave.
    options: dict[str, Any] = {
        key: len(labels) if labels == [f"{letter}[{i}]" for i in range(len(labels))] else labels
        for (key, labels), letter in zip(names.items(), "uyx", strict=True)
    }
    if isinstance(sys, control.StateSpace):
        return Imported((sys.A, sys.B, sys.C, sys.D), *timing, options)

    update, output = sys.updfcn, sys.outfcn
    if isinstance(sys, control.InterconnectedSystem):
        if trace:
            raise ValueError("sys is a nonlinear interconnection, which needs trace=False.")
        update, output = sys.dynamics, sys.output
    fixed = dict(sys.params)

    def f(x: Any, u: Any, p: Any) -> Any:
        return update(_Time(), x, u, _as_given(p, fixed))

    def h(x: Any, u: Any, p: Any) -> Any:
        return x if output is None else output(_Time(), x, u, _as_given(p, fixed))

    scalars = {
        name: value
        for name, value in fixed.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    }
    if trace:
        scalars = _without_counts(scalars, (f, h), sys.nstates, sys.ninputs or 0)
    options |= {"params": scalars, "outputs": options["outputs"] or None}
    return Imported((f, h), *timing, options)


def _as_given(values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """All of a system's parameters. An integer stays one while its value is whole."""
    result = {**given, **values}
    for name, value in values.items():
        if (
            isinstance(given[name], numbers.Integral)
            and isinstance(value, float)
            and value.is_integer()
        ):
            result[name] = int(value)
    return result


def _without_counts(params: dict[str, Any], functions: tuple, nx: int, nu: int) -> dict[str, Any]:
    """`params` less the integers that must be known while tracing, such as lengths and indices."""
    integers = [name for name, value in params.items() if isinstance(value, numbers.Integral)]

    def traceable(without: list[str]) -> bool:
        kept = {name: float(value) for name, value in params.items() if name not in without}
        signature = Signature(nx, nu, tuple(kept))
        try:
            for function in functions:
                tracer.trace(function, "", signature, "xup", tracer.probe(signature, kept, ()))
        except (TypeError, ValueError):
            return False
        return True

    if not integers or traceable([]):
        return params
    if traceable(integers):
        for name in integers.copy():
            if traceable(others := [other for other in integers if other != name]):
                integers = others
    return {name: value for name, value in params.items() if name not in integers}


def read_casadi(f: Any, h: Any, options: Mapping[str, Any], trace: bool) -> tuple[tuple, dict]:
    """NumPy functions for f and h, and `options` with the sizes that they imply."""
    for name, function in (("f", f), ("h", h)):
        if not _is_from(function, "casadi") or not hasattr(function, "n_in"):
            raise TypeError(
                f"{name} must be a casadi.Function, not {type(function).__name__}. "
                f"Wrap an expression as casadi.Function('{name}', [x, u, p], [expression])."
            )
    params = parameters.checked(options["params"])
    # With parameters, but neither inputs nor a third argument, the second argument is p.
    only_p = params and not options["inputs"] and max(f.n_in(), h.n_in()) == 2
    calls = [
        casadi_arguments.read(function, name, "xp" if only_p else "xup", params)
        for function, name in ((f, "f"), (h, "h"))
    ]
    sizes = {
        "x": options["states"],
        "u": options["inputs"],
        "p": sum(map(np.size, params.values())),
    }
    for call in calls:
        for i, kind in call.kinds.items():
            argument, length = (
                {"x": "states", "u": "inputs", "p": "params"}[kind],
                call.function.numel_in(i),
            )
            if sizes[kind] is None:
                sizes[kind] = length
            count = (
                sizes[kind] if kind == "p" else len(arguments.names(sizes[kind], argument, kind, 0))
            )
            if length != count:
                raise ValueError(
                    f"{call.name} takes {kind} of length {length}, but {argument} has "
                    f"{count}." + " Give params a name and a value for each entry." * (kind == "p")
                )
    adapt = casadi_functions.translated if trace else casadi_functions.called
    outputs = h.numel_out(calls[1].output) if options["outputs"] is None else options["outputs"]
    return tuple(map(adapt, calls)), {
        **options,
        "states": sizes["x"],
        "inputs": sizes["u"] or 0,
        "outputs": outputs,
    }


def casadi_is_rate(f: Any, dt: Any, continuous: Any) -> bool:
    """Whether f is a rate: as the user says, or as the name of its result does, or else dt."""
    if continuous is not None:
        return checks.flag(continuous, "continuous")
    if "ode" in f.name_out() and dt is None:
        raise ValueError("f returns 'ode', which is a rate, so give dt, the time between samples.")
    return dt is not None and "xf" not in f.name_out()
