"""States that are unit quaternions.

Each keeps its four components, but a QP changes it only in the tangent space at the iterate. Two
attitudes differ by the stereographic chart, which reaches all the way round and takes q for -q.
"""

import math

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import copy, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.qp import Dynamics, Qp
from fastmhe._schema.window import Iterate, Plant, Prior, Quaternions
from fastmhe._solver.vectors import add, dot, scale


@native
def normalize(quaternions: Quaternions, x: Vector) -> None:
    for j in range(quaternions.first.size):
        q = part(x, quaternions.first[j], quaternions.first[j] + 4)
        scale(1 / math.sqrt(dot(q, q)), q)


@native
def find_transport(quaternions: Quaternions, start: Vector, end: Vector, i: int) -> float:
    """Sets the parallel transport of tangents, and returns the cosine of its way.

    `start` is taken with the sign that is nearer to `end`, and its tangents with it.
    """
    a, b, T = quaternions.start, quaternions.end, quaternions.transport
    copy(part(start, i, i + 4), a)
    copy(part(end, i, i + 4), b)
    sign = math.copysign(1.0, dot(a, b))
    scale(sign / math.sqrt(dot(a, a)), a)
    scale(1 / math.sqrt(dot(b, b)), b)
    cosine = dot(a, b)
    for r in range(4):
        for c in range(4):
            turn = (a[r] + b[r]) * (b[c] - cosine * a[c]) / (1 + cosine)
            T[r, c] = sign * ((r == c) - a[r] * a[c] - turn)
    return cosine


@native
def transport_columns(quaternions: Quaternions, gain: float, M: Matrix, i: int) -> None:
    """M is stored by columns."""
    for j in range(M.shape[0]):
        copy(part(M[j], i, i + 4), quaternions.moved)
        for r in range(4):
            M[j, i + r] = gain * dot(quaternions.transport[r], quaternions.moved)


@native
def transport_rows(quaternions: Quaternions, M: Matrix, i: int) -> None:
    """M T', for an M that is stored by columns."""
    for j in range(M.shape[1]):
        for r in range(4):
            quaternions.moved[r] = M[i + r, j]
        for r in range(4):
            M[i + r, j] = dot(quaternions.transport[r], quaternions.moved)


@native
def project_step(plant: Plant, w: Vector, value: Vector, A: Matrix, G: Matrix) -> None:
    """Adds the noise to each quaternion of f, and normalises it."""
    quaternions = plant.quaternions
    for index in range(quaternions.first.size):
        i = quaternions.first[index]
        q = part(value, i, i + 4)
        for j in range(plant.noise_arguments, w.size):
            add(w[j], part(G[j], i, i + 4), q)
        gain = 1 / math.sqrt(dot(q, q))
        find_transport(quaternions, value, value, i)
        transport_columns(quaternions, gain, A, i)
        transport_columns(quaternions, gain, G, i)
        scale(gain, q)


@native
def chart_step(plant: Plant, iterate: Iterate, out: Dynamics, k: int) -> None:
    """Moves a projected step to the tangent space at the next state, and takes its noise out."""
    quaternions, w = plant.quaternions, iterate.w[k]
    for index in range(quaternions.first.size):
        i = quaternions.first[index]
        cosine = find_transport(quaternions, out.b[k], iterate.x[k + 1], i)
        gain, q = 2 / (1 + cosine), part(out.b[k], i, i + 4)
        transport_columns(quaternions, gain, out.A[k], i)
        transport_columns(quaternions, gain, out.G[k], i)
        for r in range(4):
            q[r] = iterate.x[k + 1, i + r]
            q[r] += gain * (quaternions.start[r] - cosine * quaternions.end[r])
        for j in range(plant.noise_arguments, w.size):
            add(-w[j], part(out.G[k, j], i, i + 4), q)


@native
def chart_prior(quaternions: Quaternions, prior: Prior, x: Vector, out: Dynamics) -> None:
    """The prior is Gaussian in the chart at its mean."""
    for index in range(quaternions.first.size):
        i = quaternions.first[index]
        cosine = find_transport(quaternions, x if prior.follows_iterate else prior.mean, x, i)
        transport_columns(quaternions, (1 + cosine) / 2, out.prior_root, i)
        for r in range(4):
            out.prior_mean[i + r] = quaternions.start[r] - cosine * quaternions.end[r]


@native
def center_prior(quaternions: Quaternions, anchor: Vector, prior: Prior) -> None:
    """From the chart at `anchor` to that at its own mean."""
    for index in range(quaternions.first.size):
        i = quaternions.first[index]
        q, own = part(prior.mean, i, i + 4), part(anchor, i, i + 4)
        add(-1.0, own, q)
        add(1 - dot(q, q) / 4, own, q)
        cosine = find_transport(quaternions, anchor, prior.mean, i)
        transport_columns(quaternions, (1 + cosine) / 2, prior.root, i)
    normalize(quaternions, prior.mean)


@native
def transport_root(quaternions: Quaternions, start: Vector, end: Vector, root: Matrix) -> None:
    for index in range(quaternions.first.size):
        find_transport(quaternions, start, end, quaternions.first[index])
        transport_columns(quaternions, 1.0, root, quaternions.first[index])


@native
def transport_covariance(quaternions: Quaternions, start: Vector, end: Vector, P: Matrix) -> None:
    for index in range(quaternions.first.size):
        i = quaternions.first[index]
        find_transport(quaternions, start, end, i)
        transport_columns(quaternions, 1.0, P, i)
        transport_rows(quaternions, P, i)
        for r in range(i, i + 4):
            P[r, r] = max(P[r, r], 0.0)
            for c in range(P.shape[0]):
                P[c, r] = P[r, c]


@native
def pull_back(quaternions: Quaternions, start: Vector, end: Vector, A: Matrix) -> None:
    """Makes a Jacobian at `end` act on the tangents at `start`."""
    for index in range(quaternions.first.size):
        find_transport(quaternions, end, start, quaternions.first[index])
        transport_rows(quaternions, A, quaternions.first[index])


@native
def share_scales(qp: Qp) -> None:
    """The component along the quaternion has no deviation, and which one that is keeps changing."""
    for index in range(qp.dynamics.quaternions.size):
        i, deviations = qp.dynamics.quaternions[index], qp.factor.scale
        largest = 0.0
        for r in range(i, i + 4):
            largest = max(largest, deviations[r])
        for r in range(i, i + 4):
            deviations[r] = largest
