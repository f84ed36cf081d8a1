"""The running state of an estimator as plain arrays, and back.

The keys are those of saved files: see `storage.py` before changing one. They state facts about the
window, from which the QP is built again. A state is x, then the estimated parameters. A `known`
row is u, every parameter, then dt. Roots of covariances and the stand-ins' F are stored by columns.
"""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from fastmhe._estimators.memory import Memory
from fastmhe._solver import state

Snapshot = dict[str, Any]

# Each key, and where it lives in `state.Estimator`. Keys that start with "solver" only make a run
# continue to the last digit, so a later solver may ignore them.
_NUMBERS = {
    "samples": "samples",
    "has_input": "has_input",
    "updated": "updated",
    "solved": "solved",
    "prior_is_diffuse": "prior.diffuse",
    "prior_largest_trace": "prior.largest_trace",
    "has_next_prior": "prior.next_ready",
    "unreported_status": "fallback.unreported",
    "solver_iterations": "iterations",
    "solver_factorizations": "factorizations",
    "solver_last_cost": "fallback.cost",
    "solver_rejections": "fallback.rejections",
}
_ARRAYS = {
    "known": "sample.known",
    "P": "results.P",
    "prior_notes": "prior.notes",
    "next_prior_notes": "prior.next_notes",
}
_STATES = {
    "x0": "plant.x0",
    "P0_root": "plant.root0",
    "prior_mean": "prior.mean",
    "prior_root": "prior.root",
    "next_prior_mean": "prior.next_mean",
    "next_prior_root": "prior.next_root",
    "solver_spread": "plant.spread",
    "solver_typical": "plant.typical",
    "solver_margin": "search.margin",
}
_STAGE_ARRAYS = {
    "y": "window.y",
    "y_variances": "window.variances",
    "y_is_correlated": "window.correlated",
    "y_correlation": "window.correlation",  # only the part above the diagonal counts
    "known_for_h": "window.observed",
    "known_for_f": "window.applied",
    "filtered_is_outdated": "window.outdated",
}
_STAGE_STATES = {"states": "point.z", "filtered": "window.filtered"}

_HOMOTOPY_NUMBERS = {"homotopy_steps": "homotopy.steps"}
_HOMOTOPY_STAGE_ARRAYS = {"homotopy_y": "homotopy.history", "homotopy_h": "homotopy.h"}
_HOMOTOPY_STAGE_STATES = {f"homotopy_{name}": f"homotopy.{name}" for name in "FgH"}
_MIXTURE_ARRAYS = {"weights": "mixture.weights", "previous_weights": "mixture.previous"}


def _numbers(memory: Memory) -> dict[str, str]:
    return _NUMBERS | (_HOMOTOPY_NUMBERS if memory.spec.homotopy else {})


def _arrays(memory: Memory, stages: int) -> Iterator[tuple[str, Any]]:
    """Views of the state, without padding and without unused stages."""
    used, unpadded = slice(stages), slice(memory.layout.n)
    groups: list[tuple[dict[str, str], Any]] = [(_ARRAYS, ...), (_STATES, (..., unpadded))]
    groups += [(_STAGE_ARRAYS, used), (_STAGE_STATES, (used, ..., unpadded))]
    if memory.spec.homotopy:
        groups += [(_HOMOTOPY_STAGE_ARRAYS, used), (_HOMOTOPY_STAGE_STATES, (used, ..., unpadded))]
    if memory.spec.mixture:
        groups.append((_MIXTURE_ARRAYS, ...))
    for places, part in groups:
        for key, place in places.items():
            yield key, attrgetter(place)(memory.est)[part]


def _bound_rows(memory: Memory) -> dict[str, int]:
    """The rows whose limits differ from sample to sample, by key."""
    return {row.key: i for i, row in enumerate(memory.rows) if not row.is_loss}


def take(memory: Memory) -> Snapshot:
    est, stages, bounds = memory.est, memory.est.window.stages, _bound_rows(memory)
    if est.solved:
        memory.perform(state.SETTLE)
    return {
        **{key: np.array(attrgetter(place)(est)) for key, place in _numbers(memory).items()},
        **{key: array.copy() for key, array in _arrays(memory, stages)},
        "w": est.point.w[:stages] @ memory.noise.factor.T,
        # Limits on x, w, g and h - y. Infinity where a sample has none.
        "bounded": np.array(list(bounds), str),
        "lower": est.qp.lower[:stages, list(bounds.values())],
        "upper": est.qp.upper[:stages, list(bounds.values())],
        "solver_rows": np.array([row.key for row in memory.rows]),
        "solver_active_set": est.qp.place[:stages].copy(),
    }


def _fitting(snapshot: Snapshot, key: str, shape: tuple[int, ...]) -> Any:
    value = snapshot[key]
    if value.shape != shape or value.dtype.kind not in "fib":
        raise ValueError(f"{key} is {value.dtype} of shape {value.shape}, not of shape {shape}")
    return value


def _put_rows(memory: Memory, snapshot: Snapshot, stages: int) -> None:
    qp, bounds = memory.est.qp, _bound_rows(memory)
    memory.perform(state.REBUILD_ROWS)
    saved = [bounds[key] for key in snapshot["bounded"].tolist()]
    for limits, key, absent in ((qp.lower, "lower", -np.inf), (qp.upper, "upper", np.inf)):
        limits[:stages, list(bounds.values())] = absent
        limits[:stages, saved] = _fitting(snapshot, key, (stages, len(saved)))
    keys = snapshot["solver_rows"].tolist()
    places = _fitting(snapshot, "solver_active_set", (stages, len(keys)))
    for i, row in enumerate(memory.rows):
        qp.place[:stages, i] = places[:, keys.index(row.key)] if row.key in keys else 0
    memory.set_rows(memory.rows)


def put(memory: Memory, snapshot: Snapshot) -> None:
    """Fills new memory. It may have other tuning, more bounds and more room than the saved one."""
    est, noise, stages = memory.est, memory.noise, len(snapshot["states"])
    if not 1 <= stages <= (1 if est.settings.is_filter else memory.capacity):
        raise ValueError(f"the window holds {stages} samples")
    for key, array in _arrays(memory, stages):
        array[...] = _fitting(snapshot, key, array.shape)
    for key, place in _numbers(memory).items():
        owner, _, field = place.rpartition(".")
        setattr(attrgetter(owner)(est) if owner else est, field, _fitting(snapshot, key, ()).item())
    w = _fitting(snapshot, "w", (stages, len(noise.variance)))
    est.point.w[:stages] = np.where(noise.variance > 0, w @ np.linalg.inv(noise.factor).T, 0)
    est.window.stages = stages
    _put_rows(memory, snapshot, stages)
    if est.settings.is_filter or (stages == est.window.full and not est.prior.next_ready):
        # The next predict() needs the QP's factor, which is not saved but found again.
        est.solved = False
    if not (
        np.isfinite(est.point.z[:stages]).all()
        and 0 <= est.fallback.unreported < len(memory.layout.statuses)
        and (not memory.spec.homotopy or est.homotopy.steps >= 1)
    ):
        raise ValueError("it holds values that no run produces")
