"""The two least-squares arrival costs. Each is a rank-one update of the prior's square root."""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._solver.basics import add, dot, fill, scale
from fastmhe._solver.linearize import evaluate_rows, subtract_measurements
from fastmhe._solver.state import FORGETTING_FACTOR, OUTSIDE_ZONE, Estimator, Prior


@native
def trace(root: Matrix) -> float:
    return dot(flat(root), flat(root))


@native
def project(prior: Prior, x: Vector) -> float:
    """Puts L'x and P x in the scratch rows, with P = L L'. Returns x'P x."""
    whitened, spread = prior.scratch[0], prior.scratch[1]
    fill(spread, 0.0)
    for j in range(prior.next_root.shape[0]):
        whitened[j] = dot(prior.next_root[j], x)
        add(whitened[j], prior.next_root[j], spread)
    return dot(whitened, whitened)


@native
def downdate(prior: Prior, mu: float, variance: float) -> None:
    """P -= P x x' P / (variance + mu), by Potter's formula."""
    total = variance + mu
    gain = 1 / (total + math.sqrt(total * variance))
    for j in range(prior.next_root.shape[0]):
        add(-gain * prior.scratch[0, j], prior.scratch[1], prior.next_root[j])


@native
def squared_error(est: Estimator) -> float:
    """Of the stage that becomes the first. A loss counts it with its weight at the solution."""
    qp, total = est.qp, 0.0
    evaluate_rows(est, est.plant.output, qp, 1, 2, 0)
    subtract_measurements(est, qp, 1, 2, 0)
    errors = part(qp.offset[1], 0, est.plant.ny)
    for i in range(errors.size):
        size = abs(errors[i])
        total += size * min(size, qp.cap[1, i] * qp.nominal[1, i])
    return total


@native
def dead_zone_update(est: Estimator) -> None:
    prior, x = est.prior, est.point.z[1]
    d1, d2, n0 = prior.tuning[0], prior.tuning[1], prior.tuning[2]
    error, mu, norm = squared_error(est), project(prior, x), math.sqrt(dot(x, x))
    zone = ((d1 * norm + d2) / max(1.0, norm)) ** 2
    normalized = error / (1 + mu)
    forgetting = (n0 + zone) / (n0 + normalized) if zone < normalized else 1.0
    outside_zone = zone * (1 + mu / forgetting) <= error
    if outside_zone:
        downdate(prior, mu, forgetting)
    # Directions that x never takes would grow without limit.
    growth = min(1 / forgetting, max(1.0, prior.largest_trace / trace(prior.next_root)))
    scale(math.sqrt(growth), flat(prior.next_root))
    prior.next_notes[FORGETTING_FACTOR] = forgetting
    prior.next_notes[OUTSIDE_ZONE] = 1.0 if outside_zone else 0.0


@native
def forgetting_update(est: Estimator) -> None:
    prior = est.prior
    sigma, cap = prior.tuning[0], prior.tuning[1]
    error, mu = squared_error(est), project(prior, est.point.z[1])
    downdate(prior, mu, 1.0)
    forgetting = 1 - error / ((1 + mu) * sigma)
    if not (forgetting > 0 and trace(prior.next_root) <= cap * forgetting):
        forgetting = 1.0
    scale(1 / math.sqrt(forgetting), flat(prior.next_root))
    prior.next_notes[FORGETTING_FACTOR] = forgetting
    prior.next_notes[OUTSIDE_ZONE] = 1.0
