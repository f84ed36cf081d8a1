"""An independent moving horizon estimator, written with CasADi and IPOPT, to hold fastmhe against.

It shares no code with fastmhe, and is written to be plainly right rather than fast: every window
is a new nonlinear program, and the smoothing arrival cost is a dense least-squares problem.

    f, h = judge.functions(rates, output, nx=3, dt=0.25)
    window = judge.solve_window(f, h, Y, U, Q=1e-6, R=0.06, prior=(x0, P0), x_bounds=(0, None))
    windows = judge.run(f, h, Y, U, horizon=10, Q=1e-6, R=0.06, x0=x0, P0=P0, arrival="fixed")
"""

import warnings
from typing import NamedTuple

import casadi as ca
import numpy as np

IPOPT = {
    "tol": 1e-11,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 0.0,
    "max_iter": 1000,
    "print_level": 0,
    "sb": "yes",
}
SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


class Huber(NamedTuple):
    delta: float


class Deadband(NamedTuple):
    width: float
    weight: float = 1.0


def L1(weight=1.0):
    return Deadband(0.0, weight)


class Constraint(NamedTuple):
    """lower <= g(x, u) <= upper at every sample. A penalty is paid per unit of violation."""

    g: ca.Function
    lower: object = None
    upper: object = None
    penalty: object = None


class DeadZone(NamedTuple):
    d1: float
    d2: float
    n0: float


class Forgetting(NamedTuple):
    sigma: float
    cap: float


class Window(NamedTuple):
    """States, process noises and measurement noises (NaN where missing), one row per sample."""

    X: np.ndarray
    W: np.ndarray
    V: np.ndarray
    cost: float


def function(fn, nx, nu=0, params=None, estimated=()):
    """A NumPy `fn(x, u, p)` as a CasADi function of (x and the estimated parameters, u)."""
    z, u = ca.SX.sym("z", nx + len(estimated)), ca.SX.sym("u", nu)
    p = {**(params or {}), **{name: z[nx + i] for i, name in enumerate(estimated)}}
    x_items = np.array([z[i] for i in range(nx)], dtype=object)
    u_items = np.array([u[i] for i in range(nu)], dtype=object)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
        return ca.Function("fn", [z, u], [ca.vertcat(*fn(x_items, u_items, p))])


def functions(f, h, nx, nu=0, params=None, estimated=(), dt=None):
    """The discrete map and the output. With `dt`, `f` is a rate and takes one RK4 step."""
    f, h = (function(fn, nx, nu, params, estimated) for fn in (f, h))
    z, u = f.sx_in()
    x, constants = z[:nx], z[nx:, :]
    if dt is None:
        following = f(z, u)
    else:
        slopes = [f(z, u)]
        for fraction in (0.5, 0.5, 1.0):
            slopes.append(f(ca.vertcat(x + fraction * dt * slopes[-1], constants), u))
        following = x + dt * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return ca.Function("f", [z, u], [ca.vertcat(following, constants)]), h


def covariance(value, size, sample=0):
    """A scalar, variances or a matrix, as a matrix. Three axes hold one matrix per sample."""
    value = np.asarray(value, dtype=float)
    if value.ndim == 3:
        return value[sample]
    return value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))


def root(matrix):
    """The Cholesky factor of a semidefinite matrix without its zero columns, and their channels."""
    rest, columns, channels = matrix.copy(), [], []
    for i in range(len(matrix)):
        if rest[i, i] > 1e-13 * matrix[i, i]:
            columns.append(rest[:, i] / np.sqrt(rest[i, i]))
            channels.append(i)
            rest -= np.outer(columns[-1], columns[-1])
    return np.tril(np.array(columns).reshape(-1, len(matrix)).T), channels


def sides(bounds, size):
    lower, upper = bounds or (None, None)
    return (
        np.broadcast_to(-np.inf if lower is None else lower, size).astype(float),
        np.broadcast_to(np.inf if upper is None else upper, size).astype(float),
    )


def losses(loss, channels):
    return [loss[i] if isinstance(loss, list) else loss for i in channels]


def with_noise(f, G):
    """The map as a function of (x, u, w). One that already takes three arguments is kept."""
    if f.n_in() == 3:
        return f
    G = np.eye(f.size1_in(0)) if G is None else np.asarray(G, dtype=float)
    x, u = ca.SX.sym("x", f.size1_in(0)), ca.SX.sym("u", f.size1_in(1))
    w = ca.SX.sym("w", G.shape[1])
    return ca.Function("f", [x, u, w], [f(x, u) + ca.sparsify(ca.DM(G)) @ w])


def as_log(Y, U):
    Y = np.asarray(Y, dtype=float).reshape(len(Y), -1)
    return Y, np.zeros((len(Y), 0)) if U is None else np.asarray(U, float).reshape(len(Y), -1)


class Program:
    """A nonlinear program, collected piece by piece."""

    def __init__(self):
        self.variables, self.rows, self.cost = [], [], 0

    def variable(self, guess, bounds=None):
        symbol = ca.MX.sym("z", len(guess))
        self.variables.append((symbol, guess, *sides(bounds, len(guess))))
        return symbol

    def require(self, expression, bounds):
        lower, upper = sides(bounds, expression.numel())
        kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
        if kept:
            self.rows.append((expression[kept], lower[kept], upper[kept]))

    def excess(self, expression, bounds):
        """Slacks that take up whatever of `expression` lies outside `bounds`, summed per row."""
        above, below = (self.variable(np.ones(expression.numel()), (0, None)) for _ in range(2))
        self.require(expression - above + below, bounds)
        return above + below

    def pay(self, residual, channel_losses):
        if not any(channel_losses):
            self.cost += ca.sumsqr(residual) / 2
            return
        for i, loss in enumerate(channel_losses):
            if loss is None:
                self.cost += residual[i] ** 2 / 2
            elif isinstance(loss, Huber):
                inner = self.variable([0.0])
                self.cost += inner**2 / 2 + loss.delta * self.excess(residual[i] - inner, (0, 0))
            else:
                self.cost += loss.weight * self.excess(residual[i], (-loss.width, loss.width))

    def solve(self, wanted):
        symbols, guess, lower, upper = zip(*self.variables, strict=True)
        z, nlp = ca.vertcat(*symbols), {"f": self.cost}
        data = {"x0": guess, "lbx": lower, "ubx": upper}
        if self.rows:
            rows, data["lbg"], data["ubg"] = zip(*self.rows, strict=True)
            nlp["g"] = ca.vertcat(*rows)
        solver = ca.nlpsol("judge", "ipopt", {"x": z, **nlp}, {"ipopt": IPOPT, "print_time": False})
        result = solver(**{name: np.concatenate(parts) for name, parts in data.items()})
        if solver.stats()["return_status"] not in SOLVED:
            raise RuntimeError(f"IPOPT failed: {solver.stats()['return_status']}")
        values = ca.Function("wanted", [z], wanted).call([result["x"]])
        return [value.full().ravel() for value in values], float(result["f"])


def solve_window(
    f, h, Y, U=None, *, Q, R, prior, G=None, guess=None, angles=(),
    x_bounds=None, w_bounds=None, v_bounds=None, constraints=(), v_loss=None, w_loss=None,
):  # fmt: skip
    """Solve one window, with a sample per row of `Y`.

    `f` is a function of (x, u), to which `G w` is added, or of (x, u, w). `prior` is (mean,
    covariance) or None. `guess` holds one state, or one per sample. A loss is None, one loss, or a
    list with one per channel. The residuals of the outputs in `angles` wrap at ±π.
    """
    Y, U = as_log(Y, U)
    f = with_noise(f, G)
    (count, ny), nx, nw = Y.shape, f.size1_in(0), f.size1_in(2)
    if guess is None:
        guess = 0.0 if prior is None else prior[0]
    program = Program()
    X = [program.variable(row, x_bounds) for row in np.broadcast_to(guess, (count, nx))]

    # Each Gaussian is its mean plus a factor times white noise, so no covariance is inverted.
    if prior is not None:
        factor, channels = root(covariance(prior[1], nx))
        white = program.variable(np.zeros(len(channels)))
        mean = np.broadcast_to(prior[0], nx).astype(float)
        program.require(X[0] - mean - ca.DM(factor) @ white, (0, 0))
        program.pay(white, [])
    W = []
    for j in range(count - 1):
        factor, channels = root(covariance(Q, nw, j))
        white = program.variable(np.zeros(len(channels)))
        W.append(ca.sparsify(ca.DM(factor)) @ white)
        program.require(X[j + 1] - f(X[j], U[j], W[j]), (0, 0))
        if free := np.flatnonzero(factor.any(axis=1)).tolist():
            program.require(W[j][free], [side[free] for side in sides(w_bounds, nw)])
        program.pay(white, losses(w_loss, channels))
    V = []
    for j in range(count):
        v = np.nan_to_num(Y[j]) - h(X[j], U[j])
        for i in angles:
            v[i] = ca.atan2(ca.sin(v[i]), ca.cos(v[i]))
        V.append(v)
        if seen := np.flatnonzero(~np.isnan(Y[j])).tolist():
            factor = np.linalg.cholesky(covariance(R, ny, j)[np.ix_(seen, seen)])
            program.require(v[seen], [side[seen] for side in sides(v_bounds, ny)])
            program.pay(ca.DM(np.linalg.inv(factor)) @ v[seen], losses(v_loss, seen))
        for g, lower, upper, penalty in constraints:
            if penalty is None:
                program.require(g(X[j], U[j]), (lower, upper))
            else:
                program.cost += ca.sum1(
                    ca.DM(penalty) * program.excess(g(X[j], U[j]), (lower, upper))
                )

    (X, W, V), cost = program.solve([ca.vertcat(ca.MX(0, 1), *rows) for rows in (X, W, V)])
    V = np.where(np.isnan(Y), np.nan, V.reshape(count, ny))
    return Window(X.reshape(count, nx), W.reshape(count - 1, nw), V, cost)


def jacobian(fn, argument, *values):
    symbols = [ca.SX.sym("s", len(value)) for value in values]
    derivative = ca.jacobian(fn(*symbols), symbols[argument])
    return ca.Function("jacobian", symbols, [derivative])(*values).full()


def root_weights(white, channel_losses):
    """The square root of ρ'(r) / r: the quadratic that pulls as hard as the loss does at r."""
    if any(isinstance(loss, Deadband) for loss in channel_losses):
        raise ValueError("ρ'(r) / r is not finite for every r, so use another arrival cost.")
    pairs = zip(white, channel_losses, strict=True)
    return np.sqrt([loss.delta / max(abs(r), loss.delta) if loss else 1.0 for r, loss in pairs])


def linear_sample(f, h, x, u, w, v, Q, R, v_loss, w_loss, calm=False):
    """One sample near x and w: dx⁺ = A dx + B e - offset, at a cost of ½|e|² + ½|r - C dx|²."""
    seen = np.flatnonzero(~np.isnan(v))
    whiten = np.linalg.inv(np.linalg.cholesky(R[np.ix_(seen, seen)]))
    whiten *= root_weights(whiten @ v[seen], losses(v_loss, seen))[:, None]
    factor, channels = root(Q)
    factor /= root_weights(np.linalg.lstsq(factor, w, rcond=None)[0], losses(w_loss, channels))
    w = 0 * w if calm else w
    A, G = jacobian(f, 0, x, u, w), jacobian(f, 2, x, u, w)
    return A, G @ factor, G @ w, whiten @ jacobian(h, 0, x, u)[seen], whiten @ v[seen]


def kalman_covariance(P, sample):
    A, B, _, C, _ = sample
    P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P)
    P = A @ P @ A.T + B @ B.T
    return (P + P.T) / 2


def unconstrained_gradient(samples):
    """The gradient in the first state of the least cost of the linearised samples."""
    nx = len(samples[0][0])
    effect, shift, rows, targets = np.eye(nx), np.zeros(nx), [], []
    for A, B, offset, C, r in samples:
        rows.append(C @ effect)
        targets.append(r - C @ shift)
        effect, shift = np.hstack([A @ effect, B]), A @ shift - offset
    design = np.vstack([np.pad(row, [(0, 0), (0, effect.shape[1] - row.shape[1])]) for row in rows])
    of_state, of_noise = design[:, :nx], design[:, nx:]
    spread = np.eye(len(design)) + of_noise @ of_noise.T
    return -of_state.T @ np.linalg.solve(spread, np.concatenate(targets))


def adapted_covariance(rule, P, x, squared_error):
    mu, outer = x @ P @ x, np.outer(P @ x, P @ x)
    if isinstance(rule, Forgetting):
        W, a = P - outer / (1 + mu), 1 - squared_error / ((1 + mu) * rule.sigma)
        return W / a if a > 0 and np.trace(W) / a <= rule.cap else W
    norm = np.linalg.norm(x)
    zone, M = ((rule.d1 * norm + rule.d2) / max(1, norm)) ** 2, squared_error / (1 + mu)
    forgetting = (rule.n0 + zone) / (rule.n0 + M) if zone < M else 1.0
    alpha = float(zone * (1 + mu / forgetting) <= squared_error)
    return (P - alpha * outer / (forgetting + mu)) / forgetting


def run(f, h, Y, U=None, *, horizon, Q, R, x0, P0, arrival="smoothing", G=None, **options):
    """Every sample's `Window` over a log: the estimate at sample k is `run(...)[k].X[-1]`.

    `arrival` is "smoothing", "filtering", "fixed", "zero", a `DeadZone` or a `Forgetting`. `Q` and
    `R` are the same at every sample. The options are those of `solve_window`.
    """
    Y, U = as_log(Y, U)
    f = with_noise(f, G)
    nx, nw = f.size1_in(0), f.size1_in(2)
    Q, R, calm = covariance(Q, nw), covariance(R, Y.shape[1]), np.zeros(nw)
    tuning = Q, R, options.get("v_loss"), options.get("w_loss")

    def next_prior(P, window, first):
        x, noises = window.X[1], np.vstack([window.W, calm])
        if arrival == "zero":
            return None
        if arrival == "fixed":
            return x, P
        if arrival == "filtering":
            x, u = windows[first].X[-1], U[first]
            sample = linear_sample(f, h, x, u, noises[0], window.V[0], *tuning, calm=True)
            return f(x, u, calm).full().ravel(), kalman_covariance(P, sample)
        if arrival == "smoothing":
            along = zip(window.X, U[first:], noises, window.V, strict=False)
            samples = [linear_sample(f, h, *point, *tuning) for point in along]
            P = kalman_covariance(P, samples[0])
            return x + P @ unconstrained_gradient(samples[1:]), P
        return x, adapted_covariance(arrival, P, x, np.nansum(window.V[1] ** 2))

    prior, guess, first, windows = (x0, covariance(P0, nx)), x0, 0, []
    for k in range(len(Y)):
        if horizon is not None and k > horizon:
            prior = prior and next_prior(prior[1], windows[-1], first)
            guess, first = guess[1:], first + 1
        rows = slice(first, k + 1)
        window = solve_window(f, h, Y[rows], U[rows], Q=Q, R=R, prior=prior, guess=guess, **options)
        guess = np.vstack([window.X, f(window.X[-1], U[k], calm).full().T])
        windows.append(window)
    return windows
