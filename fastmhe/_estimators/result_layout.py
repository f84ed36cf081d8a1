"""The shapes and names of an estimator's results, and those that are worked out when read."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import padded
from fastmhe._formulation.specification import Specification
from fastmhe._model.evaluation import RowFunction
from fastmhe._model.parameters import grouped
from fastmhe._schema.estimator import Results
from fastmhe._schema.methods import DIAGNOSTICS
from fastmhe._schema.status import Status


def log_likelihood(innovation: Array, variance: Array) -> Any:
    """Of each row. A channel that is missing, or that others fix exactly, has no term."""
    with np.errstate(all="ignore"):
        terms = np.log(2 * np.pi * variance) + innovation**2
    return 0.0 - np.where(np.isfinite(variance) & (variance > 0), terms, 0).sum(axis=-1) / 2


@lru_cache(maxsize=64)
def _record(**shapes: tuple[int, ...]) -> np.dtype:
    """Estimators of one size share it, since it is large beside a small window."""
    fields = Results.fields.items()
    return np.dtype([(name, kind.dtype, shapes.get(name, ())) for name, (_, kind) in fields])


class ResultLayout:
    statuses = tuple(Status)

    def __init__(self, spec: Specification) -> None:
        model = spec.model
        self.nx, self.n, self.ld, self.nu = model.nx, spec.n, padded(spec.n), model.nu
        self.estimated, self._shapes = tuple(spec.parameters), spec.parameter_shapes
        self._functions = {"y": model._output, "z": model._algebraic}
        n, ny = self.n, model.ny
        models = len(spec.mixture.weights0) if spec.mixture else 0
        shapes = {"x": (n,), "P": (n, n), "weights": (models,), "arrival": (len(DIAGNOSTICS),)}
        shapes |= {"innovation": (ny,), "innovation_variance": (ny,), "w": (model.nw,)}
        self._gates = spec.gate is not None
        shapes["gated"] = (ny * self._gates,)
        self.record = _record(**shapes)
        # An Estimate keeps its sample's known row after the record.
        self.head = self.record.itemsize + model._known.nbytes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @cached_property
    def _compiled(self) -> dict[str, RowFunction]:
        return {name: RowFunction(f, self.estimated) for name, f in self._functions.items() if f}

    def results(self, rows: int) -> Results:
        """A single row is one block of memory, so that an Estimate can copy it at once."""
        block = np.zeros(1, self.record)
        arrays = {name: block[name] for name in Results.fields}
        if rows != 1:
            arrays = {name: np.zeros((rows, *a.shape[1:]), a.dtype) for name, a in arrays.items()}
        return Results(**arrays)

    def named(self, fields: Any) -> dict[str, Any]:
        """The results that are read by name, from one record or from a whole results."""
        variances = np.einsum("...ii->...i", fields["P"])
        diagnostics = enumerate(DIAGNOSTICS)
        return {
            "params": grouped(self._shapes, fields["x"][..., self.nx :]),
            "param_variances": grouped(self._shapes, variances[..., self.nx :]),
            "param_covariance": fields["P"][..., self.nx :, self.nx :],
            "weights": fields["weights"] if fields["weights"].shape[-1] else None,
            "arrival": {name: fields["arrival"][..., i] for i, name in diagnostics},
            "innovation": fields["innovation"],
            "w": fields["w"],
            "gated": fields["gated"] != 0
            if self._gates
            else np.zeros(fields["innovation"].shape, bool),
        }

    def evaluate(self, name: str, x: Array, inputs: Array, params: Array) -> Array | None:
        """y or z, at rows of states and estimated parameters."""
        return self._compiled[name](x, inputs, params) if self._functions[name] else None

    def read(self, data: bytes, name: str) -> Any:
        record = np.frombuffer(data, self.record, 1).copy()[0]
        if name in self._functions:
            known = np.frombuffer(data[self.record.itemsize : self.head])[None]
            rows = self.evaluate(name, record["x"][None], known[:, : self.nu], known[:, self.nu :])
            return None if rows is None else rows[0]
        if name == "log_likelihood":
            return float(log_likelihood(record["innovation"], record["innovation_variance"]))
        value = self.named(record)[name]
        if isinstance(value, dict):
            return {key: item if item.ndim else float(item) for key, item in value.items()}
        return value
