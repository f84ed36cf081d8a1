"""The fixed arrival cost: the first covariance, about the estimate of the second state."""

from fastmhe._codegen.jit import exported
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.window import Iterate, Window


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    """That is how the next prior starts."""
