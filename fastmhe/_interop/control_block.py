"""An estimator as a python-control system.

python-control takes a block for two pure functions of its state, and calls them with trial inputs
until the signals settle. So the block's state is a ticket for a saved estimator state, and every
new call starts from that. A ticket is a hash of all inputs so far, which makes it repeatable.
"""

import copy
import hashlib
import re
import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators import snapshot
from fastmhe._estimators.base import BaseEstimator
from fastmhe._extras import require
from fastmhe._schema.status import Status

_START = 0.0
_TICKETS_KEPT = 64
_TICKET_BYTES = 6  # a float holds these exactly
# Any blend of 1e300 with a reading stays above this, and no sensor gets near it.
_MISSING_ABOVE = 1e200


class _Sample(NamedTuple):
    ticket: float
    outputs: Array
    status: Status


def _measurements(signals: Array) -> Array:
    """python-control multiplies each signal by zero for the others, and 0 * NaN is NaN."""
    if np.isnan(signals).any():
        warnings.warn(
            "The estimator block got NaN. python-control spreads a NaN to the next sample, and in "
            "an interconnection to all signals, so good measurements are lost. Mark a missing one "
            "with 1e300 instead: np.nan_to_num(Y, nan=1e300).",
            RuntimeWarning,
            stacklevel=2,
        )
    return np.where(np.isfinite(signals) & (np.abs(signals) > _MISSING_ABOVE), np.nan, signals)


class _Block:
    def __init__(self, estimator: BaseEstimator) -> None:
        self._scratch = copy.copy(estimator)
        self._start = self._scratch._snapshot()
        self._saved: OrderedDict[float, snapshot.Snapshot] = OrderedDict()
        # The sample that the scratch estimator has just been updated with.
        self._latest: _Sample | None = None

    def _rewind(self, ticket: float) -> None:
        if ticket != _START and ticket not in self._saved:
            raise ValueError(
                f"The estimator block's state is {ticket:g}, which no recent sample has led to. "
                "Start it at 0, or at the last state of the last simulation."
            )
        memory = self._scratch._memory
        memory.enter("sample.reset")
        snapshot.put(memory, self._start if ticket == _START else self._saved[ticket])

    def _update(self, x: Array, signals: Array) -> _Sample:
        given = np.concatenate([x, signals], dtype=float)
        digest = hashlib.blake2b(given.tobytes(), digest_size=_TICKET_BYTES).digest()
        ticket = 1.0 + int.from_bytes(digest)
        if self._latest is None or self._latest.ticket != ticket:
            self._latest, ny = None, self._scratch.model.ny
            self._rewind(given[0])
            estimate = self._scratch.update(_measurements(given[1 : 1 + ny]), given[1 + ny :])
            outputs = np.concatenate([estimate.x, *estimate.params.values()], axis=None)
            self._latest = _Sample(ticket, outputs, estimate.status)
        return self._latest

    def outputs(self, t: float, x: Array, signals: Array, params: Any) -> Array:
        return self._update(x, signals).outputs.copy()

    def advance(self, t: float, x: Array, signals: Array, params: Any) -> Array:
        sample = self._update(x, signals)
        self._latest = None
        self._scratch.predict()
        self._saved.pop(sample.ticket, None)
        self._saved[sample.ticket] = self._scratch._snapshot()
        if len(self._saved) > _TICKETS_KEPT:
            self._saved.popitem(last=False)
        if not sample.status.ok:
            message = f"A sample of the estimator block failed with {sample.status}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return np.array([sample.ticket])


def _labels(names: tuple[str, ...], letter: str) -> list[str]:
    """Default names become python-control's defaults, so that they connect with its systems."""
    is_default = all(name == f"{letter}{i}" for i, name in enumerate(names))
    return [f"{letter}[{i}]" if is_default else name for i, name in enumerate(names)]


def build(estimator: BaseEstimator, name: str) -> Any:
    control, block = require("control", "control", "to_control()"), _Block(estimator)
    model = estimator.model
    estimated = [*_labels(model.states, "x"), *estimator._memory.spec.parameters]
    return control.NonlinearIOSystem(
        block.advance,
        block.outputs,
        inputs=_labels(model.outputs, "y") + _labels(model.inputs, "u"),
        # x[0] becomes x_hat[0], so that python-control still sees one vector signal.
        outputs=[re.sub(r"(\[\d+\])?$", r"_hat\1", label, count=1) for label in estimated],
        states=["ticket"],
        dt=model.dt or True,
        name=name,
    )
