"""acados, through its C interface. The time is its own clock (`time_tot`, in whole microseconds).

That clock leaves out loading the measurements, shifting the warm start and reading the answer,
all of which fastmhe's time includes. acados gets the discrete map as compiled code, which is less
work than its own integrators, and a linear least-squares cost wherever the output is linear.
"""

import ctypes
import functools
import weakref
from ctypes import byref, c_double, c_int, c_void_p
from pathlib import Path

import numpy as np

from benchmarks import install_acados
from benchmarks.cases import Case
from benchmarks.native import Handle, bind, silenced
from benchmarks.solvers.peer import Peer, lacking
from benchmarks.solvers.symbolic import compile_functions, symbolic
from benchmarks.timing import Pass

# This version has no one-sided bounds. A stand-in much further off costs HPIPM iterations.
FAR = 100.0
# Past these sizes condensing and second derivatives have long lost, and take minutes to try.
MOST_CONDENSED_VARIABLES, MOST_STATES_FOR_HESSIAN = 400, 24
ENTRY_POINTS = ("", "_work", "_sparsity_in", "_sparsity_out", "_n_in", "_n_out")


def c(name: str, *arguments, result=None):
    return bind(install_acados.linked(Path(__file__).with_suffix(".c")), name, result)(*arguments)


@functools.cache
def model_library(name: str, jacobian: str, hessian: str) -> ctypes.CDLL:
    import casadi as ca

    s = symbolic(name)
    store = ca.densify if jacobian == "dense" else ca.SX
    wx, z, multiplier = ca.vertcat(s.w, s.x), ca.SX.sym("z", 0), ca.SX.sym("multiplier", s.nx)
    linearised = [s.following, store(ca.jacobian(s.following, wx).T)]
    signatures = {
        "disc_dyn_fun": ([s.x, s.w, s.u], [s.following]),
        "disc_dyn_fun_jac": ([s.x, s.w, s.u], linearised),
    }
    if hessian == "exact":
        curvature = store(ca.hessian(ca.dot(multiplier, s.following), wx)[0])
        signatures["disc_dyn_fun_jac_hess"] = [s.x, s.w, multiplier, s.u], [*linearised, curvature]
    if not s.linear_output:
        for stage, w, rest in (("first", s.w, wx), ("middle", s.w, s.w), ("last", z, z)):
            residual = ca.vertcat(s.output, rest)
            slopes = [store(ca.jacobian(residual, ca.vertcat(w, s.x)).T), ca.jacobian(residual, z)]
            signatures[f"{stage}_nls_y_fun"] = [s.x, w, z, z.sym("p", 0)], [residual]
            signatures[f"{stage}_nls_y_fun_jac"] = [s.x, w, z, z.sym("p", 0)], [residual, *slopes]
    functions = [ca.Function(key, *io, {"cse": True}) for key, io in signatures.items()]
    return ctypes.CDLL(compile_functions(functions, casadi_int="int"))


def release(owned: list[tuple[str, Handle]]) -> None:
    for destructor, handle in reversed(owned):
        c(destructor, handle)


class Acados(Peer):
    """Converged SQP. On a linear problem, one real-time iteration is exact and may stand in."""

    name, family = "acados", "qp"

    @staticmethod
    def missing() -> str | None:
        return install_acados.missing() or lacking("casadi")

    @staticmethod
    def choices(case: Case) -> dict[str, list]:
        """The two factors turn the tolerance on stationarity into those on the other residuals."""
        s = symbolic(case.name)
        curved = not s.linear and s.nx <= MOST_STATES_FOR_HESSIAN
        small = s.nx + case.horizon * s.nw <= MOST_CONDENSED_VARIABLES
        return {
            "iteration": ["real-time", "SQP"] if s.linear else ["SQP", "SQP with line search"],
            "hessian": ["Gauss-Newton", *["exact"] * curved],
            "bound_factor": [1e-2, 1.0, 1e-4] if s.bounded else [1.0],
            "defect_factor": [1.0, 1e2, 1e-2],
            "block": [1, 2, 3, 5, 10, *["all"] * small],
            "hpipm_mode": ["SPEED", "BALANCE", "SPEED_ABS"] if s.bounded else ["SPEED"],
            "mu0": [1.0, 1e-2, 1e2] if s.bounded else [1.0],
            "warm_start": [1, 0, 2] if s.bounded else [1],
            "riccati": ["square root", "classical"],
            "jacobian": ["sparse", "dense"],
            "qp": ["HPIPM", *["qpOASES"] * small],
        }

    @staticmethod
    def ignored(options: dict) -> tuple[str, ...]:
        if options["qp"] == "qpOASES":
            return "bound_factor", "block", "hpipm_mode", "mu0", "riccati"
        return ("riccati",) if options["block"] == "all" or options["hessian"] == "exact" else ()

    def __init__(self, case: Case, tol: float, feedback: bool = False, **options):
        self.case, self.s, self.feedback = case, symbolic(case.name), feedback
        self.options = options
        self.library = model_library(case.name, options["jacobian"], options["hessian"])
        self.owned = []
        weakref.finalize(self, release, self.owned)
        real_time, qp = options["iteration"] == "real-time", options["qp"]
        if qp == "HPIPM" and options["block"] == "all":
            qp = "dense HPIPM"
        plan = c("make_plan", case.horizon, real_time, self.s.linear_output, qp, result=Handle)
        self.owned.append(("ocp_nlp_plan_destroy", plan))
        self.config = self.own("make_config", "ocp_nlp_config_destroy", plan)
        self.dims = self.create("dims", self.config)
        self.set_sizes()
        self.problem = self.create("in", self.config, self.dims)
        self.set_dynamics()
        self.set_costs()
        self.set_bounds()
        self.settings = self.create("solver_opts", self.config, self.dims)
        self.set_options(tol)
        self.iterate = self.create("out", self.config, self.dims)
        self.solver = self.create("solver", self.config, self.dims, self.settings)
        if c("ocp_nlp_precompute", self.solver, self.problem, self.iterate, result=c_int):
            raise RuntimeError(f"acados refused {case.name} with {self.options}.")

    def own(self, constructor: str, destructor: str, *arguments) -> Handle:
        self.owned.append((destructor, c(constructor, *arguments, result=Handle)))
        return self.owned[-1][1]

    def create(self, kind: str, *arguments) -> Handle:
        return self.own(f"ocp_nlp_{kind}_create", f"ocp_nlp_{kind}_destroy", *arguments)

    def function(self, name: str, parameters: int = 0) -> Handle:
        entries = [ctypes.cast(self.library[name + suffix], c_void_p) for suffix in ENTRY_POINTS]
        return self.own("make_function", "free_function", (c_void_p * 6)(*entries), parameters)

    def set(self, part: str, stage: int, field: str, value) -> None:
        value = np.asfortranarray(value) if isinstance(value, np.ndarray) else value
        c(f"ocp_nlp_{part}_model_set", self.config, self.dims, self.problem, stage, field, value)

    def residual_count(self, stage: int) -> int:
        return self.s.ny + self.s.nw * (stage < self.case.horizon) + self.s.nx * (stage == 0)

    def boxes(self, stage: int):
        """For the states and the noises: acados' letter, the bounded entries and their bounds."""
        noises = self.s.w_box if stage < self.case.horizon else np.zeros((2, 0))
        for letter, box in (("x", self.s.x_box), ("u", noises)):
            bounded = np.flatnonzero(np.isfinite(box).any(axis=0)).astype(np.intc)
            yield letter, bounded, np.nan_to_num(box[:, bounded], posinf=FAR, neginf=-FAR)

    def set_sizes(self) -> None:
        s, N, where = self.s, self.case.horizon, (self.config, self.dims)
        sizes = {"nx": [s.nx] * (N + 1), "nu": [s.nw] * N + [0]}
        for field in ("nx", "nu", "nz", "ns"):
            per_stage = np.array(sizes.get(field, [0] * (N + 1)), dtype=np.intc)
            c("ocp_nlp_dims_set_opt_vars", *where, field, per_stage)
        for stage in range(N + 1):
            c(
                "ocp_nlp_dims_set_cost",
                *where,
                stage,
                "ny",
                byref(c_int(self.residual_count(stage))),
            )
            for letter, bounded, _ in self.boxes(stage):
                count = byref(c_int(len(bounded)))
                c("ocp_nlp_dims_set_constraints", *where, stage, f"nb{letter}", count)

    def set_dynamics(self) -> None:
        fields = ["disc_dyn_fun", "disc_dyn_fun_jac"]
        fields += ["disc_dyn_fun_jac_hess"] * (self.options["hessian"] == "exact")
        self.dynamics = np.zeros((len(fields), self.case.horizon), dtype=np.uintp)
        for row, stage in np.ndindex(self.dynamics.shape):
            function = self.function(fields[row], self.s.nu)
            self.set("dynamics", stage, fields[row], function)
            self.dynamics[row, stage] = function.value

    def set_costs(self) -> None:
        import casadi as ca

        s, N = self.s, self.case.horizon
        weights = np.concatenate([s.v_weight, s.w_weight, s.prior_weight])
        if s.linear_output:
            C = ca.evalf(ca.jacobian(s.output, s.x)).full()
            of_state = np.vstack([C, np.zeros((s.nw, s.nx)), np.eye(s.nx)])
            of_noise = np.eye(len(weights), s.nw, -s.ny)
        for stage in range(N + 1):
            count = self.residual_count(stage)
            self.set("cost", stage, "W", np.diag(weights[:count]))
            self.set("cost", stage, "scaling", byref(c_double(1.0)))
            if s.linear_output:
                self.set("cost", stage, "Vx", of_state[:count])
                self.set("cost", stage, "Vu", of_noise[:count])
            else:
                place = {0: "first", N: "last"}.get(stage, "middle")
                for field in ("nls_y_fun", "nls_y_fun_jac"):
                    self.set("cost", stage, field, self.function(f"{place}_{field}"))

    def set_bounds(self) -> None:
        for stage in range(self.case.horizon + 1):
            for letter, bounded, (lower, upper) in self.boxes(stage):
                for field, value in (("idxb", bounded), ("lb", lower), ("ub", upper)):
                    self.set("constraints", stage, field + letter, value)

    def set_options(self, tol: float) -> None:
        chosen, qp, values = self.options, self.options["qp"], {}
        tolerances = {
            "tol_stat": tol,
            "tol_eq": tol * chosen["defect_factor"],
            "tol_ineq": tol * chosen["bound_factor"],
            "tol_comp": tol * chosen["bound_factor"],
        }
        if qp != "qpOASES":
            # The mode comes first, because it resets HPIPM's other options.
            values |= {"qp_hpipm_mode": chosen["hpipm_mode"], "qp_mu0": chosen["mu0"]}
        if qp == "HPIPM" and chosen["block"] != "all":
            values["qp_cond_N"] = max(1, round(self.case.horizon / chosen["block"]))
            # The stopping test of SQP needs multipliers that SPEED_ABS would leave out.
            values["qp_comp_dual_sol_eq"] = (
                chosen["iteration"] != "real-time" or chosen["hpipm_mode"] != "SPEED_ABS"
            )
            # The square-root form fails on the indefinite stages of an exact Hessian.
            square_root = chosen["riccati"] == "square root" and chosen["hessian"] != "exact"
            values["qp_ric_alg"] = values["qp_cond_ric_alg"] = square_root
        if chosen["iteration"] != "real-time":
            values |= {**tolerances, "max_iter": 100}
        if chosen["iteration"] == "SQP with line search":
            values["globalization"] = "merit_backtracking"
        if chosen["hessian"] == "exact":
            values["exact_hess_dyn"] = 1
        values |= {f"qp_{field}": value for field, value in tolerances.items()}
        values["qp_iter_max"] = 1000 if qp == "qpOASES" else 50
        # qpOASES' level 2 assumes that the matrices never change.
        values["qp_warm_start"] = min(chosen["warm_start"], 1 if qp == "qpOASES" else 2)
        values["warm_start_first_qp"] = chosen["warm_start"] > 0
        for field, value in values.items():
            if not isinstance(value, str):
                value = byref(c_double(value) if isinstance(value, float) else c_int(value))
            c("ocp_nlp_solver_opts_set", self.config, self.settings, field, value)

    def restart(self) -> None:
        X, W = self.s.start(self.case)
        zeros = np.zeros(2 * (self.s.nx + self.s.nw))
        c("ocp_nlp_solver_reset_qp_memory", self.solver, self.problem, self.iterate)
        for stage, x in enumerate(X):
            fields = {"x": x, "lam": zeros, "t": zeros}
            if stage < len(W):
                fields |= {"u": W[stage], "pi": zeros}
            for field, value in fields.items():
                c("ocp_nlp_out_set", self.config, self.dims, self.iterate, stage, field, value)

    def run(self, slides: int | None = None) -> Pass:
        case, s = self.case, self.s
        slides = min(slides or case.slides, case.slides)
        estimates, seconds = np.full((slides, s.nx), np.nan), np.full(slides, np.inf)
        iterations, statuses = np.full((2, slides), -1, dtype=np.intc)
        self.restart()
        with silenced():  # acados prints each failure, which the statuses hold too
            c(
                "run_log",
                *(self.solver, self.problem, self.iterate, self.dynamics, len(self.dynamics)),
                *(self.feedback, slides, case.Y, s.ny, case.U, s.nu),
                *(estimates, seconds, iterations, statuses),
            )
        return Pass(estimates, seconds, iterations, statuses == 0)


class AcadosRealTime(Acados):
    """One Gauss-Newton step per sample.

    With `feedback`, the time is that of the feedback phase alone. This version takes in the
    measurements during the preparation, so it is shown the newest one early, in its favour.
    """

    name = "acados RTI"

    @staticmethod
    def choices(case: Case) -> dict[str, list]:
        fixed = {"iteration": ["real-time"], "hessian": ["Gauss-Newton"], "defect_factor": [1.0]}
        return Acados.choices(case) | fixed
