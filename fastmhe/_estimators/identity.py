"""What must be the same for a saved state to mean the same. Tuning may differ.

Functions are compared by their values at a few points, so that no later change to the tracer, to
Python or to the last digits of a library can disown a file.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.memory import Memory
from fastmhe._formulation import arrival_costs
from fastmhe._formulation.specification import Specification
from fastmhe._model import StageFunction
from fastmhe._model.evaluation import PointFunction
from fastmhe._schema.tolerances import WIDE

# How far the probes lie from the newest state, in its typical deviations.
_DISTANCES = np.array([0.001, 0.03, 0.3, 0.3, 1.0, 1.0])
# Allowed differences, as shares of a value, and of its range over the probes.
_FIXED, _ADAPTIVE, _OF_RANGE = 1e-11, 1e-7, 1e-5


def structure(kind: str, spec: Specification) -> dict[str, Any]:
    """Plain data, which must be equal."""
    model, homotopy, constraints = spec.model, spec.homotopy, spec.constraints
    integrator = [model._recipe.method, model._recipe.substeps] if model._continuous else None
    return {
        "estimator": kind,
        "model": [model.nx, model.nu, model.ny, model.nw, len(model._values), integrator],
        "angles": sorted(model._angles),
        # None stands for what older files could not have.
        "quaternions": list(model._quaternions) or None,
        "hold": "linear" if model._ramps else None,
        "horizon": spec.horizon,
        "estimate": [[name, p.drift > 0] for name, p in spec.parameters.items()],
        "arrival": arrival_costs.name_of(spec.arrival),
        "v_loss": [loss and loss._saved_as for loss in spec.v_loss],
        "w_loss": [loss and loss._saved_as for loss in spec.w_loss],
        "constraints": constraints and constraints.function.size,
        "homotopy": homotopy and [homotopy.depth, *sorted(homotopy.functions)],
        "model_error": bool(spec.mixture and spec.mixture.model_error.any()),
    }


def choose_probes(memory: Memory) -> dict[str, Array]:
    """Arguments near the newest sample's, where the functions are likely to be defined."""
    est, spec, model = memory.est, memory.spec, memory.spec.model
    generator = np.random.default_rng(0)

    def near(center: Array, deviation: Any) -> Array:
        offsets = generator.uniform(-1, 1, (len(_DISTANCES), len(center)))
        return center + _DISTANCES[:, None] * offsets * deviation

    scales = est.window.scales
    typical = np.minimum(scales.initial_deviation, WIDE * scales.resolution)
    x = near(est.iterate.x[est.window.stages - 1, : spec.n], typical)
    known = np.tile(est.sample.known, (len(x), 1))
    known[:, -1] = model._step
    # A mixture's parameters are its weights. Equal ones would hide the order of the models.
    varied = slice(-1) if spec.mixture else slice(model.nu)
    known[:, varied] = near(known[0, varied], np.abs(known[0, varied]) + 1)
    depth = spec.homotopy.depth if spec.homotopy else 0
    return {
        "probe_states": np.clip(x, *spec.with_parameter_bounds(spec.clip or spec.x_bounds)),
        "probe_known": np.hstack([known, near(np.ones(depth * model.ny), 1.0)]),
        "probe_w": near(np.zeros(model.nw), np.sqrt(np.diag(spec.Q))),
    }


def _values(function: StageFunction, spec: Specification, probes: dict[str, Array]) -> Array:
    call = PointFunction(function, tuple(spec.parameters))
    values = np.full((len(probes["probe_states"]), function.size), np.nan)
    for i, x in enumerate(probes["probe_states"]):
        call.x[:], call.w[:] = x, probes["probe_w"][i, : len(call.w)]
        call.known[:] = probes["probe_known"][i, : len(call.known)]
        with suppress(Exception), np.errstate(all="ignore"):  # a callback may refuse the point
            values[i] = call()
    return values


def behaviour(spec: Specification, probes: dict[str, Array]) -> Iterator[tuple[str, str, Array]]:
    """Numbers that must agree: the argument that they come from, their key, and rows of them."""
    model = spec.model
    yield "model", "constants", np.array([[model._step, *model._values.values()]])
    if model._G is not None:
        yield "model", "G", model._G.reshape(1, -1)
    functions = [("model", "f", model._dynamics), ("model", "h", model._output)]
    if spec.constraints:
        functions.append(("constraints", "g", spec.constraints.function))
    if spec.homotopy:
        functions += [("homotopy", *item) for item in spec.homotopy.functions.items()]
    for argument, key, function in functions:
        yield argument, key, _values(function, spec, probes)


def agree(spec: Specification, saved: Array, found: Array) -> bool:
    """Only where both are finite, since a later integrator may succeed where this one fails."""
    both = np.isfinite(saved) & np.isfinite(found)
    if np.isfinite(saved).any() and not both.any():
        return False
    saved, found = np.where(both, saved, np.nan), np.where(both, found, np.nan)
    share = _ADAPTIVE if spec.model._continuous and not spec.model._has_fixed_steps else _FIXED
    allowed = share * abs(saved) + _OF_RANGE * (np.fmax.reduce(saved) - np.fmin.reduce(saved))
    return not (abs(saved - found) > allowed).any()
