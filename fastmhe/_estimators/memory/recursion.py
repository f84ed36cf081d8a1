"""The memory of the Kalman filter that stands in for full information."""

import numpy as np

from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._estimators.memory.window import new_iterate, window_qp
from fastmhe._formulation.specification import Specification
from fastmhe._schema.methods import Recursion
from fastmhe._schema.sqp import Nlp
from fastmhe._schema.tolerances import LONG_LOG
from fastmhe._schema.window import Window


def can_recurse(spec: Specification, nlp: Nlp) -> bool:
    """Whether its window may grow long, and is linear least squares while no bound is active."""
    window = nlp.window
    others = spec.rti, spec.homotopy, spec.mixture, spec.restarts, spec.has_exact_outputs
    rows = window.rows.has_losses, window.sites.active, len(window.invariants.rows)
    is_long = spec.horizon is None and len(window.y) > LONG_LOG
    return is_long and nlp.affine and not any((*others, *rows))


def new_recursion(nlp: Nlp, pair: Window) -> Recursion:
    """`pair` is a window like the program's, with room for two stages."""
    window = nlp.window
    pair.assign(scales=window.scales, stages=2)
    return Recursion(
        nlp=nlp,
        pair=pair,
        point=new_iterate(window.plant.G, 2),
        qp=window_qp(pair, 2, window.plant.ny),
        safe_cost=np.inf,
        variance=zeros((len(window.y) * (nlp.qp.rows > window.plant.ny), nlp.qp.rows)),
    )
