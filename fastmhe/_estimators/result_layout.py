"""The shapes and names of an estimator's results."""

from typing import Any

import numpy as np

from fastmhe._codegen.layout import padded
from fastmhe._formulation.specification import Specification
from fastmhe._schema.estimator import Results
from fastmhe._schema.methods import DIAGNOSTICS
from fastmhe._schema.status import Status


class ResultLayout:
    statuses = tuple(Status)

    def __init__(self, spec: Specification) -> None:
        self.nx, self.n, self.ld = spec.model.nx, spec.n, padded(spec.n)
        self.estimated = tuple(spec.parameters)
        n, ny = self.n, spec.model.ny
        models = len(spec.mixture.weights0) if spec.mixture else 0
        shapes = {"x": (n,), "P": (n, n), "weights": (models,), "arrival": (len(DIAGNOSTICS),)}
        shapes |= {"innovation": (ny,), "innovation_variance": (ny,)}
        self.record = np.dtype(
            [(name, kind.dtype, shapes.get(name, ())) for name, (_, kind) in Results.fields.items()]
        )
        self.size = self.record.itemsize

    def results(self, rows: int) -> Results:
        """A single row is one block of memory, so that an Estimate can copy it at once."""
        block = np.zeros(1, self.record)
        arrays = {name: block[name] for name in Results.fields}
        if rows != 1:
            arrays = {name: np.zeros((rows, *a.shape[1:]), a.dtype) for name, a in arrays.items()}
        return Results(**arrays)

    def named(self, fields: Any) -> dict[str, Any]:
        """The results that are read by name, from one record or from a whole results."""
        indices = dict(enumerate(self.estimated, self.nx))
        diagnostics = enumerate(DIAGNOSTICS)
        return {
            "params": {name: fields["x"][..., i] for i, name in indices.items()},
            "param_variances": {name: fields["P"][..., i, i] for i, name in indices.items()},
            "weights": fields["weights"] if fields["weights"].shape[-1] else None,
            "arrival": {name: fields["arrival"][..., i] for i, name in diagnostics},
            "innovation": fields["innovation"],
        }

    def read(self, data: bytes, name: str) -> Any:
        value = self.named(np.frombuffer(data, self.record, 1).copy()[0])[name]
        return {k: float(v) for k, v in value.items()} if isinstance(value, dict) else value
