"""The memory of the SQP loop."""

import numpy as np

from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import spare_room
from fastmhe._estimators.memory.window import new_iterate
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Anderson, Cuts, LineSearch, Sqp
from fastmhe._schema.window import Window
from fastmhe._solver.qp import with_more_dense_rows

# How many breaks one stage can rest on at once.
CUTS_PER_STAGE = 4
ACCELERATION_DEPTH = 4
# Past this many stages, acceleration keeps one old step only, to save memory.
LONG_WINDOW = 100_000


@spare_room()
def new_cuts(window: Window, qp: Qp) -> Cuts:
    capacity, slots = len(window.y), min(qp.n + 1, CUTS_PER_STAGE)
    return Cuts(
        qp=with_more_dense_rows(qp, slots),
        normal=zeros((capacity, slots, qp.ld)),
        **{name: zeros((capacity, slots)) for name in ("limit", "slope", "multiplier")},
        is_edge=zeros((capacity, slots), np.int64),
        scale=zeros((qp.n,)),
        direction=zeros((capacity, qp.ld)),
        probe=new_iterate(window.plant.G, capacity),
        fraction=zeros((capacity,)),
        bracket=zeros((capacity, 2)),
        steepness=zeros((capacity, 3)),
        gradient=zeros((capacity, qp.ld)),
        change=zeros((capacity,)),
        jump=zeros((qp.ld,)),
    )


def new_sqp(window: Window, dense_rows: int, **settings: float) -> Sqp:
    """For any program on the window whose QP has up to `dense_rows`."""
    plant, capacity = window.plant, len(window.y)
    nw, ld = plant.G.shape
    slots = 1 + (ACCELERATION_DEPTH if capacity <= LONG_WINDOW else 1)
    return Sqp(
        **settings,
        reuse=True,
        search=LineSearch(base=new_iterate(plant.G, capacity), goal=new_iterate(plant.G, capacity)),
        anderson=Anderson(
            goals=zeros((slots, ld + capacity * (ld + nw))),
            steps=zeros((slots, ld + capacity * (nw + dense_rows))),
            metric=zeros((ld + capacity * (nw + dense_rows),)),
            gram=zeros((slots, slots)),
            system=zeros((slots, slots)),
            goal=new_iterate(plant.G, capacity),
        ),
    )
