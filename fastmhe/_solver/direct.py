"""The ordinary method: one SQP solve of the window problem."""

from fastmhe._codegen.jit import exported
from fastmhe._schema.sqp import Nlp, Sqp
from fastmhe._schema.status import CONVERGED
from fastmhe._schema.tolerances import WIDE
from fastmhe._schema.window import Iterate
from fastmhe._solver.linearize import linearize, linearize_rows
from fastmhe._solver.sqp.loop import solve_nlp


@exported
def solve(nlp: Nlp, iterate: Iterate, sqp: Sqp, changed: int) -> int:
    window, qp, last = nlp.window, nlp.qp, nlp.window.stages - 1
    if nlp.prepared and changed == last:
        linearize_rows(window, iterate.x, qp.residuals, last, last + 1)
        qp.factored = min(qp.factored, last)
    else:
        linearize(window, iterate, qp)
    nlp.prepared = False
    status = solve_nlp(nlp, iterate, sqp, sqp.tol, sqp.max_iter)
    # An affine problem's one step can be so long that its base would cost digits.
    is_near = status == CONVERGED and sqp.last_step < WIDE
    nlp.resumes_at_base = is_near and not (
        sqp.one_step or sqp.met_break or window.invariants.rows.size
    )
    return status


@exported
def ignore(nlp: Nlp, iterate: Iterate, stage: int) -> None:
    """It keeps nothing by stage."""
