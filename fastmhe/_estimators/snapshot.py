"""The running state of an estimator as plain arrays, and back.

The keys are those of saved files: see `storage.py` before changing one. They state facts about the
window, from which the QP is built again. A state is x, then the estimated parameters. A `known`
row is u, every parameter, the change of any inputs that ramp, then dt. Roots and the linear model's
F are stored by columns.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np

from fastmhe._estimators.memory import Memory
from fastmhe._formulation.specification import Specification
from fastmhe._schema.tolerances import WIDEST
from fastmhe._schema.window import window_call

Snapshot = dict[str, Any]

# Each key, and where it lives in a `Memory`. Keys that start with "solver" only make a run
# continue to the last digit, so a later solver may ignore them.
_NUMBERS = {
    "samples": "est.samples",
    "has_input": "est.sample.has_input",
    "updated": "est.updated",
    "solved": "est.solved",
    "prior_is_diffuse": "est.window.prior.follows_iterate",
    "next_prior_is_diffuse": "est.arrival.next.follows_iterate",
    "prior_largest_trace": "est.arrival.largest_trace",
    "has_next_prior": "est.arrival.next_ready",
    "unreported_status": "est.unreported",
    "solver_iterations": "est.solver.sqp.iterations",
    "solver_factorizations": "est.solver.sqp.factorizations",
    "solver_last_cost": "est.recovery.last_cost",
    "solver_rejections": "est.recovery.rejections",
    "layer_count": "est.window.plant.layers.count",
    "solver_measured_samples": "est.window.scales.measured_samples",
}
_ARRAYS = {
    "known": "est.sample.known",
    "prior_notes": "est.arrival.diagnostics",
    "next_prior_notes": "est.arrival.next_diagnostics",
}
_PRIORS = {"prior": "window.prior", "next_prior": "arrival.next", "posterior": "posterior"}
_STATES = {
    "x0": "est.initial.mean",
    "P0_root": "est.initial.root",
    "layer_width": "est.window.plant.layers.width",
    "layer_edge": "est.window.plant.layers.edge",
    "initial_deviation": "est.window.scales.initial_deviation",
    **{
        f"{key}_{field}": f"est.{place}.{field}"
        for key, place in _PRIORS.items()
        for field in ("mean", "root", "shift")
    },
    **{
        f"solver_{field}": f"est.window.scales.{field}"
        for field in ("resolution", "least_variance", "lost")
    },
}
_STAGE_ARRAYS = {
    "y": "est.window.y",
    "y_variances": "est.window.y_variance",
    "y_is_correlated": "est.window.correlated",
    "y_correlation": "est.window.correlation",  # only the part above the diagonal counts
    "known_for_h": "est.window.known_for_h",
    "known_for_f": "est.window.known_for_f",
    "filtered_is_outdated": "est.window.outdated",
}
_STAGE_STATES = {"states": "est.iterate.x", "filtered": "est.window.filtered"}

_LINEAR = "homotopy.problem.linear"
_HOMOTOPY_NUMBERS = {"homotopy_steps": "homotopy.steps"}
_HOMOTOPY_STAGE_ARRAYS = {"homotopy_y": f"{_LINEAR}.history", "homotopy_h": f"{_LINEAR}.h"}
_HOMOTOPY_STAGE_STATES = {f"homotopy_{name}": f"{_LINEAR}.{name}" for name in "FgH"}
_MIXTURE_ARRAYS = {"weights": "models.weights", "previous_weights": "models.previous"}

# A gate, restarts and sites may be turned on or off between save and restore.
_GATE_NUMBERS = {f"gate_{name}": f"est.gate.{name}" for name in ("silence", "last_restart")}
_GATE_ARRAYS = {
    f"gate_{name}": f"est.gate.{name}"
    for name in ("estimated", "covariance", "strikes", "first_gated", "last_passed")
}
_GATE_STATES = {f"gate_{name}": f"est.gate.{name}" for name in ("trusted", "A", "C")}
_RESTART_NUMBERS = {
    f"restarts_{name}": f"est.restarts.{name}" for name in ("misfit", "due", "wait", "tried")
}
_SITES = ("precision", "target")
_ARCHIVED = ("y", "y_variance", "correlated", "correlation", "known_for_h", "known_for_f")


def _numbers(memory: Memory) -> dict[str, str]:
    spec = memory.spec
    groups = (_HOMOTOPY_NUMBERS, _GATE_NUMBERS, _RESTART_NUMBERS)
    used = compress(groups, (spec.homotopy, spec.gate, spec.restarts))
    return _NUMBERS | {key: place for group in used for key, place in group.items()}


def _archive(memory: Memory) -> Iterator[tuple[str, Any]]:
    """The samples that have left the window, and that restarts still search over."""
    restarts = memory.est.restarts
    for name in (*_ARCHIVED, "given_variance", "noise_factor") if restarts.count else ():
        if len(getattr(restarts.window, name)):
            yield f"past_{name}", getattr(restarts.window, name)[: restarts.archived]
    if restarts.count:
        yield "past_states", restarts.window.filtered[: restarts.archived, : memory.layout.n]


def _is_optional(key: str) -> bool:
    return key.startswith(("gate_", "restarts_", "past_"))


def _arrays(memory: Memory, stages: int) -> Iterator[tuple[str, Any]]:
    """Views of the state, without padding and without unused stages."""
    used, unpadded = slice(stages), slice(memory.layout.n)
    groups: list[tuple[dict[str, str], Any]] = [(_ARRAYS, ...), (_STATES, (..., unpadded))]
    groups += [(_STAGE_ARRAYS, used), (_STAGE_STATES, (used, ..., unpadded))]
    if memory.spec.homotopy:
        groups += [(_HOMOTOPY_STAGE_ARRAYS, used), (_HOMOTOPY_STAGE_STATES, (used, ..., unpadded))]
    if memory.spec.mixture:
        groups.append((_MIXTURE_ARRAYS, ...))
    if memory.spec.gate:
        groups += [(_GATE_ARRAYS, ...), (_GATE_STATES, (..., unpadded))]
    yield from _archive(memory)
    for places, part in groups:
        for key, place in places.items():
            yield key, attrgetter(place)(memory)[part]


def _bound_rows(memory: Memory) -> dict[str, int]:
    """The rows whose limits differ from sample to sample, by key."""
    return {row.key: i for i, row in enumerate(memory.rows) if not row.is_loss}


def _factors(memory: Memory, stages: int) -> Any:
    own = memory.est.window.noise_factor
    return own[:stages] if len(own) else memory.noise.factor


def _noise(memory: Memory, stages: int) -> Snapshot:
    """Keys other than "w" are there only if they say something."""
    est, window = memory.est, memory.est.window
    saved = {"w": (_factors(memory, stages) @ est.iterate.w[:stages, :, None])[..., 0]}
    for key in ("given_variance", "noise_factor"):
        saved |= {key: getattr(window, key)[:stages].copy()} if len(getattr(window, key)) else {}
    saved |= {"solver_noise_scale": window.scales.noise.copy()} if memory.spec.varying_Q else {}
    if est.is_filter:  # from which it tells the noise of its last step
        saved["last_G"] = est.solver.nlp.qp.dynamics.G[0, :, : memory.layout.n].copy()
        saved["last_noise_variance"] = window.noise_variance[0].copy()
    return saved


def _warm_start(memory: Memory, stages: int) -> Iterator[tuple[Any, str, Snapshot]]:
    """Views that count only while a flag is set, after the flag's owner and name."""
    est, unpadded = memory.est, slice(memory.layout.n)
    base = est.solver.sqp.search.base
    views = {"solver_base_states": base.x[:stages, unpadded], "solver_base_w": base.w[:stages]}
    yield est.solver.nlp, "resumes_at_base", views
    for key, prior in (("prior", est.window.prior), ("next_prior", est.arrival.next)):
        yield prior, "has_covariance", {f"solver_{key}_covariance": prior.covariance[:, unpadded]}


def _put_warm_start(memory: Memory, snapshot: Snapshot, stages: int) -> None:
    for owner, flag, views in _warm_start(memory, stages):
        for key in views.keys() & snapshot.keys():
            if views[key].size:
                views[key][:] = _fitting(snapshot, key, views[key].shape)
                setattr(owner, flag, True)
            if not np.isfinite(views[key]).all():
                raise ValueError(f"{key} is not finite")
    memory.est.solver.sqp.search.base.w[memory.est.window.noise_variance == 0] = 0


def _put_given_noise(memory: Memory, snapshot: Snapshot, stages: int) -> None:
    window, G = memory.est.window, memory.est.solver.nlp.qp.dynamics.G
    places = {"given_variance": window.given_variance[:stages]}
    places |= {"noise_factor": window.noise_factor[:stages]}
    places |= {"last_noise_variance": window.noise_variance[0]}
    places |= {"last_G": G[0, :, : memory.layout.n]} if len(G) > 1 else {}
    for key in places.keys() & snapshot.keys():
        places[key][:] = _fitting(snapshot, key, places[key].shape)
    if len(window.noise_factor) and "noise_factor" not in snapshot:
        for own in [window, memory.est.restarts.window] if memory.search else [window]:
            given, nw = ~np.isnan(own.given_variance[:, 0]), window.plant.nw
            own.noise_factor[given, :nw, :nw] = np.eye(nw)


def with_room(spec: Specification, snapshot: Snapshot) -> Specification:
    """For the covariances that calls gave to the saved samples."""
    Q = snapshot.get("noise_factor", snapshot.get("given_variance"))
    spec = spec.taking(Q, np.where(np.isnan(snapshot["y"]), 1, snapshot["y_variances"]))
    return replace(spec, varying_correlations=True) if "noise_factor" in snapshot else spec


def take(memory: Memory) -> Snapshot:
    est, stages, bounds = memory.est, memory.est.window.stages, _bound_rows(memory)
    if est.solved:
        memory.enter("sample.settle")
    return {
        **{key: np.array(attrgetter(place)(memory)) for key, place in _numbers(memory).items()},
        **{key: array.copy() for key, array in _arrays(memory, stages)},
        **_noise(memory, stages),
        **{
            key: view.copy()
            for owner, flag, views in _warm_start(memory, stages)
            for key, view in views.items()
            if getattr(owner, flag)
        },
        # Limits on x, w, g and h - y. Infinity where a sample has none.
        "bounded": np.array(list(bounds), str),
        "lower": est.window.penalties.lower[:stages, list(bounds.values())],
        "upper": est.window.penalties.upper[:stages, list(bounds.values())],
        **{
            f"site_{name}": getattr(est.window.sites, name)[:stages, list(bounds.values())]
            for name in _SITES * est.window.sites.active
        },
        "solver_rows": np.array([row.key for row in memory.rows]),
        "solver_active_set": est.solver.nlp.qp.solution.activity[:stages].copy(),
    }


def _fitting(snapshot: Snapshot, key: str, shape: tuple[int, ...]) -> Any:
    value = snapshot[key]
    if value.shape != shape or value.dtype.kind not in "fib":
        raise ValueError(f"{key} is {value.dtype} of shape {value.shape}, not of shape {shape}")
    return value


def _put_rows(memory: Memory, snapshot: Snapshot, stages: int) -> None:
    penalties, bounds = memory.est.window.penalties, _bound_rows(memory)
    memory.call("window.derive_penalties", window_call, memory.est.window)
    saved = [bounds[key] for key in snapshot["bounded"].tolist()]
    for limits, key, absent in (
        (penalties.lower, "lower", -np.inf),
        (penalties.upper, "upper", np.inf),
    ):
        limits[:stages, list(bounds.values())] = absent
        limits[:stages, saved] = _fitting(snapshot, key, (stages, len(saved)))
    for name in _SITES * (memory.est.window.sites.active and "site_target" in snapshot):
        values = _fitting(snapshot, f"site_{name}", (stages, len(saved)))
        getattr(memory.est.window.sites, name)[:stages, saved] = values
    keys = snapshot["solver_rows"].tolist()
    activity = memory.est.solver.nlp.qp.solution.activity
    saved_set = _fitting(snapshot, "solver_active_set", (stages, len(keys)))
    for i, row in enumerate(memory.rows):
        activity[:stages, i] = saved_set[:, keys.index(row.key)] if row.key in keys else 0
    memory.set_rows(memory.rows)


def put(memory: Memory, snapshot: Snapshot) -> None:
    """Fills new memory. It may have other tuning, more bounds and more room than was saved."""
    est, noise, stages = memory.est, memory.noise, len(snapshot["states"])
    if not 1 <= stages <= (1 if est.is_filter else memory.capacity):
        raise ValueError(f"the window holds {stages} samples")
    if memory.search:
        est.restarts.archived = len(snapshot.get("past_y", ()))
    for key, array in _arrays(memory, stages):
        if key in snapshot or not _is_optional(key):
            array[...] = _fitting(snapshot, key, array.shape)
    for key, place in _numbers(memory).items():
        owner, _, field = place.rpartition(".")
        if key in snapshot or not _is_optional(key):
            setattr(attrgetter(owner)(memory), field, _fitting(snapshot, key, ()).item())
    layers = est.window.plant.layers
    layers.bound[:] = np.where(layers.width > 0, *memory.spec.state_bounds)
    if memory.spec.gate and "gate_covariance" not in snapshot:
        # Nothing is gated until an estimate has told its covariance.
        est.gate.covariance[:] = est.gate.estimated[:] = np.diag(np.full(memory.layout.n, WIDEST))
        est.gate.trusted[:] = est.iterate.x[stages - 1]
    est.window.stages = stages
    _put_given_noise(memory, snapshot, stages)
    _put_rows(memory, snapshot, stages)
    w = _fitting(snapshot, "w", (stages, len(noise.variance)))
    w = (np.linalg.inv(_factors(memory, stages)) @ w[..., None])[..., 0]
    est.iterate.w[: stages - 1] = np.where(est.window.noise_variance[:stages] > 0, w, 0)[:-1]
    _put_warm_start(memory, snapshot, stages)
    if "solver_noise_scale" in snapshot:
        est.window.scales.noise[:] = _fitting(snapshot, "solver_noise_scale", noise.variance.shape)
    if est.is_filter or (stages == est.full and not est.arrival.next_ready):
        # The next predict() needs the QP's factor, which is not saved but found again.
        est.solved = False
    if not (
        np.isfinite(est.iterate.x[:stages]).all()
        and 0 <= est.unreported < len(memory.layout.statuses)
        and (not memory.spec.homotopy or memory.homotopy.steps >= 1)
        and (est.window.scales.resolution > 0).all()
    ):
        raise ValueError("it holds values that no run produces")
