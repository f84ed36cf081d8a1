"""Random QPs in the solver's form, and the same problems for an outside solver."""

from types import SimpleNamespace

import clarabel
import numpy as np
from scipy import sparse

from fastmhe._schema.qp import AUTOMATIC, QpSolver
from fastmhe._solver.qp import KERNEL_SET, load_kernels, new_dynamics, new_qp

KINDS = ("hard", "equal", "huber", "l1", "deadband", "soft", "absent")


def call(qp, routine, *numbers):
    prototype = QpSolver.fields[routine][1].prototype
    return prototype(getattr(qp.solver, routine))(qp.address, *numbers)


def random_problem(rng, n, stages, *, kinds=("hard",), nw=None, mixed=False, width=1.0):
    """A feasible problem: every hard row holds on a simulated trajectory."""
    nw = int(rng.integers(1, n + 2)) if nw is None else nw
    ny, extra = int(rng.integers(1, n + 1)), int(rng.integers(0, 3)) + mixed
    p = SimpleNamespace(n=n, nw=nw, stages=stages, plain=ny, dense=ny + extra, mixed=mixed)
    p.state_picks = [i for i in range(n) if rng.random() < 0.5]
    p.noise_picks = [j for j in range(nw) if rng.random() < 0.5]
    p.A = 0.7 * np.eye(n) + 0.4 * rng.normal(size=(stages, n, n)) / np.sqrt(n)
    p.G = rng.normal(size=(n, nw)) if rng.random() < 0.5 else np.eye(n, nw)
    p.b = 0.1 * rng.normal(size=(stages, n))
    p.q = rng.uniform(0.1, 1, (stages, nw)) * (rng.random(nw) < 0.85)
    p.mean, p.root = rng.normal(size=n), np.eye(n) + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
    p.C = rng.normal(size=(stages, p.dense, n))
    p.D = rng.normal(size=(stages, p.dense, nw)) * mixed
    p.D[:, :ny] = p.D[-1] = 0
    shape = (stages, p.dense + len(p.state_picks) + len(p.noise_picks))
    p.offset = rng.normal(size=shape)

    w = np.sqrt(p.q) * rng.normal(size=(stages, nw))
    x = [p.mean + p.root @ rng.normal(size=n)]
    for k in range(stages - 1):
        x.append(p.A[k] @ x[k] + p.G @ w[k] + p.b[k])
    truth = row_values(p, np.array(x), w)

    p.lower, p.upper = np.full(shape, -np.inf), np.full(shape, np.inf)
    p.variance, p.slope, p.nominal = np.zeros(shape), np.full(shape, np.inf), np.full(shape, np.inf)
    for k, i in np.ndindex(shape):
        kind = "measurement" if i < ny else rng.choice(kinds)
        noisy, gaps = truth[k, i] + rng.normal(), width * rng.exponential(size=2)
        if kind in ("measurement", "huber", "l1", "deadband"):
            half = gaps[0] * (kind == "deadband")
            p.lower[k, i], p.upper[k, i] = noisy - half, noisy + half
            p.nominal[k, i] = rng.uniform(0.2, 2)
            p.variance[k, i] = p.nominal[k, i] * (kind in ("measurement", "huber"))
        elif kind != "absent":
            center = noisy if kind == "soft" else truth[k, i]
            gaps = np.where(rng.random(2) < 0.3, np.inf, gaps) if kind != "equal" else (0, 0)
            p.lower[k, i], p.upper[k, i] = center - gaps[0], center + gaps[1]
        if kind in ("huber", "l1", "deadband", "soft"):
            p.slope[k, i] = rng.uniform(0.3, 3)
    return p


def row_values(p, x, w):
    dense = np.einsum("kij,kj->ki", p.C, x) + np.einsum("kij,kj->ki", p.D, w)
    return p.offset + np.hstack([dense, x[:, p.state_picks], w[:, p.noise_picks]])


def load(p, kernels=KERNEL_SET, method=AUTOMATIC, unit=1):
    n, dynamics = p.n, new_dynamics(p.stages, p.G, np.sqrt(p.q.min(axis=0)))
    qp = new_qp(
        dynamics, dense_rows=p.dense, quadratic_rows=p.plain, states=p.state_picks,
        noises=p.noise_picks, rows_read_noise=p.mixed, kernels=load_kernels(kernels),
    )  # fmt: skip
    qp.stages, qp.method = p.stages, method
    dynamics.prior_mean[:n], dynamics.prior_root[:, :n] = p.mean, p.root.T
    dynamics.A[:, :, :n], dynamics.b[:, :n] = p.A.transpose(0, 2, 1), p.b
    dynamics.noise_variance[:], dynamics.resolution[:] = p.q, unit
    qp.residuals.C[:, :, :n], qp.residuals.offset[:] = p.C, p.offset
    if p.mixed:
        qp.residuals.D[:] = p.D
    for name, array in qp.penalties.items():
        array[:] = getattr(p, name)
    return qp


def solve_outside(p, prior=True):
    """The states and the cost from Clarabel, with the dynamics condensed away."""
    n, nw, free = p.n, p.nw, p.n + (p.stages - 1) * p.nw
    maps, constants, noises = [np.hstack([p.root, np.zeros((n, free - n))])], [p.mean], []
    for k in range(p.stages):
        noises.append(np.sqrt(p.q[k])[:, None] * np.eye(nw, free, n + k * nw))
        maps.append(p.A[k] @ maps[k] + p.G @ noises[k])
        constants.append(p.A[k] @ constants[k] + p.b[k])
    base = row_values(p, np.array(constants[:-1]), np.zeros((p.stages, nw)))

    # Each side reads: sign (t - bound) - quadratic slack - linear slack <= 0, linear slack >= 0.
    curvature, slope = [float(prior)] * n + [1.0] * (free - n), [0.0] * free
    equalities, inequalities = [], []
    for k in range(p.stages):
        rows = [*(p.C[k] @ maps[k] + p.D[k] @ noises[k]), *maps[k][p.state_picks]]
        rows += [*noises[k][p.noise_picks]] if k + 1 < p.stages else []
        for i, row in enumerate(rows):
            smooth = p.lower[k, i] == p.upper[k, i] and np.isinf(p.slope[k, i])
            for sign, bound in ((1, p.upper[k, i]), (-1, p.lower[k, i]))[: 2 - smooth]:
                if np.isinf(bound):
                    continue
                entries = dict(enumerate(sign * row))
                if p.variance[k, i] > 0:
                    entries[len(slope)] = -1
                    curvature, slope = [*curvature, 1 / p.variance[k, i]], [*slope, 0]
                if np.isfinite(p.slope[k, i]):
                    entries[len(slope)] = -1
                    inequalities.append(({len(slope): -1}, 0))
                    curvature, slope = [*curvature, 0], [*slope, p.slope[k, i]]
                group = equalities if smooth else inequalities
                group.append((entries, sign * (bound - base[k, i])))
    matrix = np.zeros((len(equalities) + len(inequalities), len(slope)))
    for line, (entries, _) in zip(matrix, equalities + inequalities, strict=True):
        line[list(entries)] = list(entries.values())
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    result = clarabel.DefaultSolver(
        sparse.diags(curvature, format="csc", dtype=float),
        np.array(slope),
        sparse.csc_matrix(matrix),
        np.array([limit for _, limit in equalities + inequalities]),
        [clarabel.ZeroConeT(len(equalities)), clarabel.NonnegativeConeT(len(inequalities))],
        settings,
    ).solve()
    x = np.array(maps[:-1]) @ np.array(result.x[:free]) + constants[:-1]
    return x, result.obj_val


def tail_gradient(p, second):
    """Of the optimal cost of the measurements and noises from stage 1 on, by least squares."""
    n, nw, free = p.n, p.nw, p.n + (p.stages - 2) * p.nw
    state = np.column_stack([np.eye(n, free), second])
    residuals = [np.eye(free - n, free + 1, n)]
    for k in range(1, p.stages):
        rows = p.C[k, : p.plain] @ state
        rows[:, -1] += (p.offset - p.upper)[k, : p.plain]
        residuals.append(rows / np.sqrt(p.nominal[k, : p.plain, None]))
        state = p.A[k] @ state
        state[:, :-1] += p.G * np.sqrt(p.q[k]) @ np.eye(nw, free, n + (k - 1) * nw)
        state[:, -1] += p.b[k]
    J = np.vstack(residuals)
    unexplained = np.linalg.qr(J[:, n:-1], "complete")[0][:, free - n :].T @ J
    return unexplained[:, :n].T @ unexplained[:, -1]


def kkt_error(p, qp):
    """The largest violation of the optimality conditions, for a problem of unit scale."""
    n, last = p.n, p.stages - 1
    x, w, costate = qp.solution.x[:, :n], qp.solution.w.copy(), qp.solution.costate[:, :n]
    mu, first_noise = qp.solution.multiplier.copy(), p.dense + len(p.state_picks)
    w[last] = mu[last, first_noise:] = 0
    size = max(1.0, np.abs(mu).max(), np.abs(costate).max())
    errors = [
        x[0] - p.mean - p.root @ qp.solution.eta[:n],
        (qp.solution.eta[:n] + p.root.T @ costate[0]) / size,
    ]
    for k in range(p.stages):
        in_x, in_w = p.C[k].T @ mu[k, : p.dense], p.D[k].T @ mu[k, : p.dense]
        in_x[p.state_picks] += mu[k, p.dense : first_noise]
        in_w[p.noise_picks] += mu[k, first_noise:]
        if k < last:
            in_x += p.A[k].T @ costate[k + 1]
            errors.append((w[k] + p.q[k] * (in_w + p.G.T @ costate[k + 1])) / size)
            errors.append(x[k + 1] - p.A[k] @ x[k] - p.G @ w[k] - p.b[k])
        errors.append((costate[k] - in_x) / size)
    # A multiplier is optimal when a projected ascent step leaves it where it is.
    trial = row_values(p, x, w) - p.variance * mu + mu / size
    ascent = np.clip(trial - np.clip(trial, p.lower, p.upper), -p.slope / size, p.slope / size)
    ascent[last, first_noise:] = 0
    return max(np.abs(error).max(initial=0) for error in [*errors, ascent - mu / size])
