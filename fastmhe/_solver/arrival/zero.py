"""No arrival cost.

The QP still needs a prior. A diffuse one about the iterate is a proximal term: it leaves a
converged solution unchanged, and a state that the window cannot determine where it was.
"""

from fastmhe._codegen.jit import exported
from fastmhe._codegen.numba_views import flat
from fastmhe._schema.methods import Arrival
from fastmhe._schema.qp import Qp
from fastmhe._schema.tolerances import DIFFUSE, LOST
from fastmhe._schema.window import Iterate, Window
from fastmhe._solver.vectors import fill


@exported
def update(arrival: Arrival, window: Window, iterate: Iterate, solved: Qp) -> None:
    fill(flat(arrival.next.root), 0.0)
    # Fast modes need room. Under the multipliers of bounds, rounding would use it to wander.
    widest = LOST if window.rows.count == window.plant.ny else DIFFUSE
    for i in range(window.plant.n):
        resolution = window.scales.resolution[i]
        width = DIFFUSE * max(resolution, window.scales.initial_deviation[i])
        arrival.next.root[i, i] = min(width, widest * resolution)
    arrival.next.follows_iterate = True
