"""Reads the models of python-control, scipy.signal and CasADi."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from fastmhe import _checks as checks
from fastmhe._model import arguments
from fastmhe._model.tracing import casadi_functions
from fastmhe._model.tracing.symbols import Untraceable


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
    return Imported((system.A, system.B, system.C, system.D), *_sample_time(sys.dt, dt))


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
    timing = _sample_time(sys.dt, dt)
    names = {"inputs": sys.input_labels, "outputs": sys.output_labels}
    if isinstance(sys, control.TransferFunction):
        try:
            sys = control.ss(sys)
        except (NotImplementedError, ValueError) as error:
            raise ValueError(f"sys has no state-space form in python-control: {error}") from error
    if not sys.nstates:
        raise ValueError("sys has no states, so there is nothing to estimate.")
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
    scalars = {
        name: value
        for name, value in sys.params.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    }
    fixed = dict(sys.params)

    def f(x: Any, u: Any, p: Any) -> Any:
        return update(_Time(), x, u, {**fixed, **p})

    def h(x: Any, u: Any, p: Any) -> Any:
        return x if output is None else output(_Time(), x, u, {**fixed, **p})

    options |= {"params": scalars, "outputs": options["outputs"] or None}
    return Imported((f, h), *timing, options)


def read_casadi(f: Any, h: Any, options: Mapping[str, Any], trace: bool) -> tuple[tuple, dict]:
    """NumPy functions for f and h, and `options` with the sizes that they imply."""
    for name, function in (("f", f), ("h", h)):
        if not _is_from(function, "casadi") or not hasattr(function, "n_in"):
            raise TypeError(
                f"{name} must be a casadi.Function, not {type(function).__name__}. "
                f"Wrap an expression as casadi.Function('{name}', [x, u, p], [expression])."
            )
        if function.n_out() != 1 or not 1 <= function.n_in() <= 3:
            raise ValueError(
                f"{name} is {function}. It must map (x), (x, u) or (x, u, p) to one vector."
            )
    params = arguments.parameters(options["params"])
    # With parameters, but neither inputs nor a third argument, the second argument is p.
    only_p = params and not options["inputs"] and max(f.n_in(), h.n_in()) == 2
    kinds = [_casadi_arguments(function, "xp" if only_p else "xup") for function in (f, h)]
    sizes = {"x": options["states"], "u": options["inputs"], "p": len(params)}
    for name, function, taken in zip("fh", (f, h), kinds, strict=True):
        for i, kind in enumerate(taken):
            argument = {"x": "states", "u": "inputs", "p": "params"}[kind]
            if sizes[kind] is None:
                sizes[kind] = function.numel_in(i)
            count = (
                len(params) if kind == "p" else len(arguments.names(sizes[kind], argument, kind, 0))
            )
            if function.numel_in(i) != count:
                raise ValueError(
                    f"{name} takes {kind} of length {function.numel_in(i)}, but {argument} has "
                    f"{count}." + " Give params a name and a value for each entry." * (kind == "p")
                )
    adapt = casadi_functions.translated if trace else casadi_functions.called
    functions = tuple(adapt(*item) for item in zip((f, h), "fh", kinds, strict=True))
    outputs = h.numel_out(0) if options["outputs"] is None else options["outputs"]
    return functions, {
        **options,
        "states": sizes["x"],
        "inputs": sizes["u"] or 0,
        "outputs": outputs,
    }


def _casadi_arguments(function: Any, by_position: str) -> Sequence[str]:
    names = function.name_in()
    return names if set(names) <= set("xup") else by_position[: len(names)]
