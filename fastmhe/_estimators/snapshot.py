"""The running state of an estimator as plain arrays, and back.

These names are those in saved files: see `storage.py` before changing one.
"""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from fastmhe._estimators.core import ROW_FIELDS, Core
from fastmhe._methods import state

Snapshot = dict[str, Any]

_NUMBERS = (
    *("samples", "has_input", "updated", "solved", "iterations", "factorizations"),
    *("prior.diffuse", "prior.next_ready", "prior.largest_trace"),
    *("fallback.cost", "fallback.rejections", "fallback.unreported"),
)
_STATE_VECTORS = (
    *("plant.x0", "plant.root0", "plant.spread", "plant.typical", "search.margin"),
    *("prior.mean", "prior.root", "prior.next_mean", "prior.next_root"),
)
_OTHER_ARRAYS = ("prior.notes", "prior.next_notes", "sample.known", "report.P")
_STAGE_ARRAYS = (
    *("point.w", "qp.noise_variance", "window.y", "window.variances", "window.correlated"),
    *("window.correlation", "window.observed", "window.applied", "window.outdated"),
)
_ROW_ARRAYS = tuple(f"qp.{name}" for name in (*ROW_FIELDS, "place"))


def _numbers(core: Core) -> tuple[str, ...]:
    return _NUMBERS + (("homotopy.steps",) if core.design.homotopy else ())


def _arrays(core: Core, stages: int) -> Iterator[tuple[str, Any]]:
    """Views of the state, without padding and without unused stages."""
    whole, states, window = list(_OTHER_ARRAYS), list(_STATE_VECTORS), list(_STAGE_ARRAYS)
    window_states = ["point.z", "window.filtered"]
    if core.design.homotopy:
        window += ["homotopy.history", "homotopy.h"]
        window_states += ["homotopy.F", "homotopy.g", "homotopy.H"]
    if core.design.mixture:
        whole += ["mixture.weights", "mixture.previous"]
    for name in whole + states + window + window_states:
        array = attrgetter(name)(core.est)
        array = array[:stages] if name in window + window_states else array
        yield name, array[..., : core.layout.n] if name in states + window_states else array


def take(core: Core) -> Snapshot:
    est, stages = core.est, core.est.window.stages
    if est.solved:
        core.perform(state.SETTLE)
    snapshot: Snapshot = {name: np.array(attrgetter(name)(est)) for name in _numbers(core)}
    snapshot |= {name: array.copy() for name, array in _arrays(core, stages)}
    snapshot |= {name: attrgetter(name)(est)[:stages].copy() for name in _ROW_ARRAYS}
    return snapshot | {"rows": np.array([row.key for row in core.rows])}


def _fitting(snapshot: Snapshot, name: str, shape: tuple[int, ...]) -> Any:
    value = snapshot[name]
    if value.shape != shape or value.dtype.kind not in "fib":
        raise ValueError(f"{name} is {value.dtype} of shape {value.shape}, not of shape {shape}")
    return value


def put(core: Core, snapshot: Snapshot) -> None:
    """Fills a new core. It may have more rows and more room than the one that was saved."""
    est, stages = core.est, len(snapshot["point.z"])
    if not 1 <= stages <= (1 if est.settings.is_filter else core.capacity):
        raise ValueError(f"the window holds {stages} samples")
    for name, array in _arrays(core, stages):
        array[...] = _fitting(snapshot, name, array.shape)
    for name in _numbers(core):
        owner, _, field = name.rpartition(".")
        value = _fitting(snapshot, name, ()).item()
        setattr(attrgetter(owner)(est) if owner else est, field, value)
    keys = [row.key for row in core.rows]
    columns = [keys.index(key) for key in snapshot["rows"].tolist()]
    for name, absent in zip(_ROW_ARRAYS, (-np.inf, np.inf, 0, np.inf, np.inf, 0), strict=True):
        array = attrgetter(name)(est)[:stages]
        array[...] = absent
        array[:, columns] = _fitting(snapshot, name, (stages, len(columns)))
    est.window.stages = stages
    if est.settings.is_filter or (stages == est.window.full and not est.prior.next_ready):
        # The next predict() needs the QP's factor, which is not saved but found again.
        est.solved = False
    if not (
        np.isfinite(est.point.z[:stages]).all()
        and 0 <= est.fallback.unreported < len(core.layout.statuses)
        and (not core.design.homotopy or est.homotopy.steps >= 1)
    ):
        raise ValueError("it holds values that no run produces")
