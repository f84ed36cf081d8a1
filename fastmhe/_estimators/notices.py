"""The texts of what an estimator says once, because a status cannot."""

import math

from fastmhe._formulation.specification import Specification
from fastmhe._model.stage import MAX_SUBSTEPS
from fastmhe._schema.estimator import AT_EDGE, IN_LAYER, NOTICES, REPLACED, Notices

CHANGED_INPUT = (
    "u differs from the input of an earlier reading in this sample, and h reads it there. Give "
    "each reading a sample of its own at the same instant: call predict(dt=0) between them."
)


def take_pending(spec: Specification, notices: Notices) -> dict[int, str]:
    pending, notices.pending = notices.pending, 0
    return {
        notice: _text(spec, notice, notices.subject[notice], float(notices.size[notice]))
        for notice in NOTICES
        if pending >> notice & 1
    }


def _text(spec: Specification, notice: int, subject: int, size: float) -> str:
    if notice == REPLACED:
        return (
            f"A second reading of {spec.model.outputs[subject]!r} in one sample has replaced the "
            "first. To use both, call predict(dt=0) between them. If it was meant to replace it, "
            "pass replace=True."
        )
    name = (*spec.model.states, *spec.parameters)[subject]
    if notice == IN_LAYER:
        return (
            f"The model is singular at the {'lower' if size > 0 else 'upper'} bound of "
            f"{name!r}, and the estimate has come within {abs(size):.2g} of it. That near "
            "the bound, the model is replaced by a smooth curve, and estimates are the solution "
            "for that model. To narrow this layer, keep the model finite beyond the bound, as with "
            "np.maximum, and give it more substeps."
        )
    if notice == AT_EDGE:
        return (
            f"The estimate of {name!r} rests on the edge of the region where the model and its "
            "derivatives are finite. It is the best one inside that region, and P does not show "
            "the edge. To go further, make the model smooth there."
        )
    return long_step(spec, name, size)


def long_step(spec: Specification, name: str, excess: float) -> str:
    """The integrator's error should fall by the factor `excess`."""
    # RK4's error falls as the fourth power of the step.
    needed = spec.model._recipe.substeps * min(2 * MAX_SUBSTEPS, excess**0.25)
    remedies = [f"substeps={math.ceil(needed)}"] * (needed <= MAX_SUBSTEPS)
    remedies += ['substeps="auto"'] * (not spec.mixture)
    return (
        f"The integrator's step is too long: halving it would move the estimate of {name!r} by "
        "half a standard deviation or more. Build the model with "
        f"{' or '.join(remedies) or 'far more substeps'}."
    )
