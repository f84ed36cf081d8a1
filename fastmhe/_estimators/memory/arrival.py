"""The memory of an arrival cost."""

import numpy as np

from fastmhe._codegen.layout import spare_room
from fastmhe._estimators.memory.window import new_iterate, new_prior, window_qp
from fastmhe._formulation.arrival_costs import ArrivalCost, name_of, tuning_of
from fastmhe._schema.methods import DIAGNOSTICS, Arrival
from fastmhe._schema.window import Window
from fastmhe._solver.loader import Exports


def new_arrival(window: Window, choice: ArrivalCost, exports: Exports) -> Arrival:
    with spare_room():
        qp = window_qp(window, 2, 0)
    return Arrival(
        update=exports[f"arrival.{name_of(choice)}.update"],
        tuning=np.array(tuning_of(choice), float),
        reuse=True,
        diagnostics=np.zeros(len(DIAGNOSTICS)),
        next=new_prior(qp.n, with_covariance=len(window.prior.covariance) > 0),
        next_diagnostics=np.zeros(len(DIAGNOSTICS)),
        qp=qp,
        point=new_iterate(window.plant.G, 2),
        whitened=np.zeros(qp.ld),
        gain=np.zeros(qp.ld),
    )
