"""do-mpc's MHE, which solves with IPOPT. The time is the whole call to `make_step`.

do-mpc's window has no measurement at its first state, so that one enters through the arrival
cost. The window's data and the shifted warm start are put in place before the clock starts.
"""

import contextlib
import functools
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.cases import Case
from benchmarks.native import compile_library
from benchmarks.solvers.nlp import ipopt_choices, ipopt_options, shifted
from benchmarks.solvers.peer import Peer, lacking
from benchmarks.solvers.symbolic import symbolic
from benchmarks.timing import Pass


def make_estimator(name: str, horizon: int, nlpsol_options: dict):
    import casadi as ca

    with warnings.catch_warnings(action="ignore"):  # about its own optional features
        import do_mpc

    s = symbolic(name)
    noisy = s.G.any(axis=1)
    if not np.array_equal(s.G, np.eye(s.nx)[:, noisy]):
        raise ValueError(f"do-mpc adds noise to single states, but G of {name} mixes them.")
    drift, output = ca.Function("f", [s.x, s.u], [s.drift]), ca.Function("h", [s.x], [s.output])
    model = do_mpc.model.Model("discrete")
    x = ca.vertcat(*[model.set_variable("_x", f"x{i}") for i in range(s.nx)])
    u = model.set_variable("_tvp", "u", (s.nu, 1)) if s.nu else ca.SX(0, 1)
    model.set_variable("_p", "oldest", (s.ny + s.nx, 1))
    for i, following in enumerate(drift(x, u).nonzeros()):
        model.set_rhs(f"x{i}", ca.SX(following), process_noise=bool(noisy[i]))
    model.set_meas("y", output(x))
    model.setup()

    def cost(residual, *weights):
        return ca.dot(ca.DM(np.concatenate(weights)), residual**2) / 2

    mhe = do_mpc.estimator.MHE(model)
    mhe.set_param(n_horizon=horizon, t_step=1.0, nlpsol_opts=nlpsol_options)
    mhe.set_param(store_lagr_multiplier=False, store_solver_stats=[])
    oldest = ca.vertcat(output(model.x.cat), model.x.cat) - model.p["oldest"]
    mhe.set_objective(
        cost(ca.vertcat(model.v.cat, model.w.cat), s.v_weight, s.w_weight),
        cost(oldest, s.v_weight, s.prior_weight),
    )
    data = {"y": mhe.get_y_template(), "tvp": mhe.get_tvp_template(), "p": mhe.get_p_template()}
    mhe.set_y_fun(lambda t: data["y"])
    mhe.set_tvp_fun(lambda t: data["tvp"])
    mhe.set_p_fun(lambda t: data["p"])
    mhe.setup()
    for side, x_side, w_side in zip((mhe.lb_opt_x, mhe.ub_opt_x), s.x_box, s.w_box, strict=True):
        side["_x"], side["_w"] = ca.DM(x_side), ca.DM(w_side)
    mhe.set_initial_guess()
    return mhe, data


@functools.cache
def compiled_program(name: str, horizon: int) -> str:
    """What do-mpc's `compile_nlp` builds, with its flags, but kept from one run to the next."""
    solver = make_estimator(name, horizon, {})[0].S
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.generate_dependencies("window.c")
        return str(compile_library(Path("window.c").read_text(), ("-O1", "-march=native")))


class DoMpc(Peer):
    name = "do-mpc"
    choices = staticmethod(ipopt_choices)

    @staticmethod
    def missing() -> str | None:
        return lacking("casadi", "do_mpc")

    def __init__(self, case: Case, tol: float, **chosen):
        import casadi as ca

        self.case, self.s = case, symbolic(case.name)
        options = {"ipopt": ipopt_options(case, tol, **chosen), "print_time": False}
        options |= {"calc_lam_p": False, "no_nlp_grad": True}
        self.mhe, self.data = make_estimator(case.name, case.horizon, options)
        self.mhe.S = ca.nlpsol("S", "ipopt", compiled_program(case.name, case.horizon), options)

    def run(self, slides: int | None = None) -> Pass:
        import casadi as ca

        case, s, mhe, N = self.case, self.s, self.mhe, self.case.horizon
        X, W = s.start(case)
        # do-mpc orders its variables by kind: the states, the process noises, then these.
        V, rows = np.zeros(N * s.ny), []
        edges, widths = [X.size, X.size + W.size], (s.nx, s.nw, s.ny)
        of_bounds, of_rows = np.zeros(mhe.n_opt_x), np.zeros(mhe.n_opt_lagr)
        mhe.reset_history()
        mhe.flags["initial_run"] = True
        for first in range(1, case.slides + 1)[:slides]:
            X, W = s.shift(X, W, case.U[first + N - 1])
            mhe.opt_x_num.master = ca.DM(np.concatenate([X.ravel(), W.ravel(), shifted(V, s.ny)]))
            mhe.lam_x_num = np.concatenate([*map(shifted, np.split(of_bounds, edges), widths)])
            mhe.lam_g_num = shifted(of_rows, s.nx + s.ny)
            self.data["y"].master = ca.DM(case.Y[first + 1 : first + N + 1].ravel())
            self.data["tvp"].master = ca.DM(case.U[first : first + N + 1].ravel())
            self.data["p"].master = ca.DM(np.concatenate([case.Y[first], X[0]]))
            newest = case.Y[first + N]
            start = perf_counter()
            estimate = mhe.make_step(newest)
            seconds = perf_counter() - start
            X, W, V = np.split(mhe.opt_x_num.master.full().ravel(), edges)
            X, W = X.reshape(-1, s.nx), W.reshape(-1, s.nw)
            of_bounds, of_rows = mhe.lam_x_num.full().ravel(), mhe.lam_g_num.full().ravel()
            stats = mhe.solver_stats
            rows.append((estimate.ravel(), seconds, stats["iter_count"], stats["success"]))
        return Pass.of(rows)
