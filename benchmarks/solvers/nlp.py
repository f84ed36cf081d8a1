"""IPOPT and fatrop through CasADi. The time is the solver's clock, without Python.

The window's functions and derivatives are compiled, and assembled from sparse functions of one
stage: that is as few operations as one flat expression, in code that fits the caches.
"""

import functools

import numpy as np

from benchmarks.cases import Case
from benchmarks.solvers.peer import Peer, lacking
from benchmarks.solvers.symbolic import compile_functions, symbolic
from benchmarks.timing import Pass


def stage_terms(name: str, first: bool, last: bool, hessian: str) -> dict:
    """A stage's share of each of the window's quantities, all from the same arguments."""
    import casadi as ca

    s = symbolic(name)
    y, mean, scale = ca.SX.sym("y", s.ny), ca.SX.sym("mean", s.nx), ca.SX.sym("scale")
    multiplier = ca.SX.sym("multiplier", s.nx)
    z = s.x if last else ca.vertcat(s.x, s.w)
    residual = ca.vertcat(
        ca.DM(np.sqrt(s.v_weight)) * (y - s.output),
        *[ca.DM(np.sqrt(s.w_weight)) * s.w] * (not last),
        *[ca.DM(np.sqrt(s.prior_weight)) * (s.x - mean)] * first,
    )
    cost, following = ca.sumsqr(residual) / 2, ca.SX(0, 1) if last else s.following
    lagrangian = scale * cost - (0 if last else ca.dot(multiplier, following))
    slope = ca.jacobian(residual, z)
    curvature = ca.hessian(lagrangian, z)[0] if hessian == "exact" else scale * slope.T @ slope
    outputs = {
        "cost": [cost],
        "following": [following],
        "gradient": [cost, ca.densify(ca.gradient(cost, z))],
        "jacobian": [following, ca.jacobian(following, z)],
        "triangle": [ca.triu(curvature)],
        "hessian": [ca.densify(ca.gradient(lagrangian, z)), curvature],
    }
    arguments = [z, y, s.u, mean, scale, multiplier]
    return {key: ca.Function(key, arguments, out, {"cse": True}) for key, out in outputs.items()}


@functools.cache
def window_program(name: str, N: int, solver: str, hessian: str) -> tuple[dict, dict]:
    """The program in (x0, w0, x1, ..., xN), and the compiled functions that the solver calls."""
    import casadi as ca

    s = symbolic(name)
    width, data_width = s.nx + s.nw, s.ny + s.nu
    z, p = ca.MX.sym("x", N * width + s.nx), ca.MX.sym("p", (N + 1) * data_width + s.nx)
    scale, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", N * s.nx)
    first, middle, last = (stage_terms(name, k == 0, k == 2, hessian) for k in range(3))
    stages, data, mean = ca.vertsplit(z, width), ca.vertsplit(p[: -s.nx], data_width), p[-s.nx :]
    lam = [*ca.vertsplit(multipliers, s.nx), ca.DM.zeros(s.nx)]

    def collect(key: str, dual: bool = False) -> list[tuple]:
        calls = (
            terms[key].call(
                [stages[k], data[k][: s.ny], data[k][s.ny :, :], mean]
                + ([scale, lam[k]] if dual else [0, ca.DM.zeros(s.nx)])
            )
            for k, terms in enumerate([first, *[middle] * (N - 1), last])
        )
        return list(zip(*calls, strict=True))

    later_states = ca.vertcat(*[stage[: s.nx] for stage in stages[1:]])
    selection = ca.evalf(ca.jacobian(later_states, z))
    cost = sum(collect("cost")[0])
    defects = later_states - ca.vertcat(*collect("following")[0])
    costs, gradients = collect("gradient")
    following, slopes = collect("jacobian")
    outputs = {
        "nlp_f": {"f": cost},
        "nlp_g": {"g": defects},
        "nlp_grad_f": {"f": sum(costs), "grad_f_x": ca.vertcat(*gradients)},
        "nlp_jac_g": {
            "g": later_states - ca.vertcat(*following),
            "jac_g_x": selection - ca.diagcat(*slopes),
        },
    }
    if solver == "ipopt":
        outputs["nlp_hess_l"] = {"triu_hess_gamma_x_x": ca.diagcat(*collect("triangle", True)[0])}
    else:
        del outputs["nlp_grad_f"]["f"]
        gradients, blocks = collect("hessian", True)
        outputs["nlp_hess_l"] = {
            "grad_gamma_x": ca.vertcat(*gradients) + selection.T @ multipliers,
            "hess_gamma_x_x": ca.diagcat(*blocks),
        }
    functions = []
    for key, named in outputs.items():
        inputs = [z, p, scale, multipliers] if key == "nlp_hess_l" else [z, p]
        names = [symbol.name() for symbol in inputs]
        functions.append(ca.Function(key, inputs, list(named.values()), names, list(named)))
    library = str(compile_functions(functions))
    program = {"x": z, "p": p, "f": cost, "g": defects}
    return program, {key: ca.external(key, library) for key in outputs}


def shifted(values: np.ndarray, width: int) -> np.ndarray:
    return np.concatenate([values[width:], np.zeros(width)])


def ipopt_choices(case: Case) -> dict[str, list]:
    if not symbolic(case.name).bounded:
        return {"mu_init": [1e-9]}
    return {"mu_init": [1e-4, 1e-2, 1e-6, 1e-8], "mu_strategy": ["monotone", "adaptive"]}


def ipopt_options(case: Case, tol: float, **chosen) -> dict:
    """A quiet IPOPT that starts from the given multipliers and stays near the given point."""
    constant = "yes" if symbolic(case.name).linear else "no"
    pushes = ("bound_push", "bound_frac", "mult_bound_push")
    return {
        "tol": tol,
        "print_level": 0,
        "sb": "yes",
        "warm_start_init_point": "yes",
        **{f"warm_start_{push}": min(1e-3, chosen["mu_init"]) for push in pushes},
        "jac_c_constant": constant,
        "hessian_constant": constant,
        "fast_step_computation": "yes",
        "mumps_mem_percent": 20,
        **chosen,
    }


class Ipopt(Peer):
    name, plugin = "IPOPT", "ipopt"

    @staticmethod
    def missing() -> str | None:
        return lacking("casadi")

    @staticmethod
    def choices(case: Case) -> dict[str, list]:
        hessians = ["exact"] if symbolic(case.name).linear else ["exact", "Gauss-Newton"]
        return {**ipopt_choices(case), "hessian": hessians}

    def plugin_options(self, tol: float, **chosen) -> dict:
        return {"ipopt": ipopt_options(self.case, tol, **chosen), "no_nlp_grad": True}

    def __init__(self, case: Case, tol: float, hessian: str, **chosen):
        import casadi as ca

        self.case, self.s = case, symbolic(case.name)
        program, compiled = window_program(case.name, case.horizon, self.plugin, hessian)
        options = {
            "cache": compiled,
            "print_time": False,
            "record_time": True,
            **dict.fromkeys(("calc_f", "calc_g", "calc_lam_x", "calc_lam_p"), False),
            **self.plugin_options(tol, **chosen),
        }
        self.solver = ca.nlpsol("window", self.plugin, program, options)

    def pack(self, X: np.ndarray, W: np.ndarray) -> np.ndarray:
        return np.concatenate([np.hstack([X[:-1], W]).ravel(), X[-1]])

    def run(self, slides: int | None = None) -> Pass:
        case, s, N = self.case, self.s, self.case.horizon
        X, W = s.start(case)
        lower, upper = (
            self.pack(np.broadcast_to(x, X.shape), np.broadcast_to(w, W.shape))
            for x, w in zip(s.x_box, s.w_box, strict=True)
        )
        data, rows = np.hstack([case.Y, case.U]), []
        of_bounds, of_defects = np.zeros(len(lower)), np.zeros(N * s.nx)
        for first in range(1, case.slides + 1)[:slides]:
            X, W = s.shift(X, W, case.U[first + N - 1])
            result = self.solver(
                x0=self.pack(X, W),
                p=np.concatenate([data[first : first + N + 1].ravel(), X[0]]),
                lam_x0=shifted(of_bounds, s.nx + s.nw),
                lam_g0=shifted(of_defects, s.nx),
                lbx=lower,
                ubx=upper,
                lbg=0,
                ubg=0,
            )
            z, of_bounds, of_defects = (result[k].full().ravel() for k in ("x", "lam_x", "lam_g"))
            stages = np.concatenate([z, np.zeros(s.nw)]).reshape(N + 1, -1)
            X, W, stats = stages[:, : s.nx], stages[:-1, s.nx :], self.solver.stats()
            seconds = stats["fatrop"]["time_total"] if "fatrop" in stats else stats["t_wall_total"]
            rows.append((X[-1], seconds, stats["iter_count"], stats["success"]))
        return Pass.of(rows)


class Fatrop(Ipopt):
    """fatrop as CasADi's wheel ships it. It takes no multipliers as a warm start."""

    name = plugin = "fatrop"

    @staticmethod
    def choices(case: Case) -> dict[str, list]:
        bounded = symbolic(case.name).bounded
        return {
            "mu_init": [1e-2, 1.0, 1e-4, 1e-6] if bounded else [1e-9],
            "bound_push": [1e-2, 1e-4, 1e-6] if bounded else [1e-2],
            "linsol_it_ref": [False, True],
            "hessian": Ipopt.choices(case)["hessian"],
        }

    def plugin_options(self, tol: float, **chosen) -> dict:
        s, N = self.s, self.case.horizon
        return {
            "structure_detection": "manual",
            "N": N,
            "nx": [s.nx] * (N + 1),
            "nu": [s.nw] * N + [0],
            "ng": [0] * (N + 1),
            "equality": [True] * (N * s.nx),
            "fatrop": {"tol": tol, "print_level": 0, "bound_frac": chosen["bound_push"], **chosen},
        }
