"""A bank of extended Kalman filters, which go through one log side by side.

Each has its own parameters and noise. They are the stages of a `Window`, so the model is evaluated
for all of them at once. The first filter is the one that the others are compared with.
"""

from fastmhe._codegen.structs import Convention, Integers, Matrix, Stack, Struct, Vector
from fastmhe._schema.qp import Dynamics, Residuals
from fastmhe._schema.window import Iterate, Window


class Beliefs(Struct):
    """By filter: the mean less the point of linearisation, and P = U diag(D) U'."""

    offset: Matrix
    U: Stack  # unit upper triangular
    D: Matrix


class Score(Struct):
    """Minus each filter's log-likelihood, or else the first one's and its differences."""

    differences: bool
    determinant: bool  # without its term, the cost is that of least squares
    cost: Vector
    # By each filter after the first, for a step of 1 to its settings.
    gradient: Vector
    information: Matrix  # Fisher's; the lower triangle
    # The reading at hand.
    noise: Vector
    innovation: Vector
    variance: Vector
    slopes: Matrix


class Trace(Struct):
    """The first filter, row by row. Empty unless it is asked for."""

    predicted: Matrix
    innovation: Matrix
    variance: Matrix
    # What smoothing needs besides.
    estimated: Matrix
    U: Stack
    D: Matrix
    A: Stack
    C: Stack
    gain: Stack


class Bank(Struct):
    window: Window
    point: Iterate
    dynamics: Dynamics
    residuals: Residuals
    beliefs: Beliefs
    slack: Matrix  # by filter and state, a variance that enters beside Q
    clip: Matrix
    score: Score
    trace: Trace
    # The log. Without nodes, each filter is linearised at its own estimate.
    Y: Matrix
    U: Matrix
    dt: Vector
    nodes: Matrix
    start: int
    stop: int
    # With true states, they are what is scored, by a copy of each filter that measures them.
    reference: Matrix
    periodic: Integers  # states that a whole turn leaves as they are
    copies: Beliefs
    errors: Residuals
    # Scratch.
    previous: Matrix
    gain: Vector
    weighted: Vector
    weights: Vector
    array: Matrix


@Convention
def bank_call(bank: Bank) -> int: ...  # type: ignore[empty-body]
