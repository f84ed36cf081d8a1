"""The window, and the QPs and iterates that fit it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded, spare_room
from fastmhe._ext.runner import CLOCK
from fastmhe._formulation.noises import Noises
from fastmhe._formulation.rows import Row, channels
from fastmhe._formulation.specification import Specification
from fastmhe._model import Compiled, Model
from fastmhe._schema import window as schema
from fastmhe._schema.deadline import Deadline
from fastmhe._schema.qp import Penalties, Qp
from fastmhe._schema.tolerances import EULER_LOSS, RUNGE_KUTTA_LOSS
from fastmhe._schema.window import Iterate, ModelFunction, Prior, Window
from fastmhe._solver.qp import new_dynamics, new_penalties, new_qp, sparse_pattern

# Error control copes with a narrower layer too, but the plant is stiff in there.
_SUBSTEPS_UNDER_CONTROL = 4
# Sparse products pay above so many states, and where they take less than this share of the terms.
_MOST_ALWAYS_DENSE, _SPARSE_SHARE = 12, 0.75
_TAIL_NODES = 32  # enough for an exponential that falls to rounding error


def model_function(compiled: Mapping[str, Compiled], name: str) -> ModelFunction:
    if name not in compiled:
        return ModelFunction()
    return ModelFunction(
        call=compiled[name].address, context=compiled[name].context, size=compiled[name].size
    )


def new_prior(n: int, *, with_covariance: bool = False) -> Prior:
    ld = padded(n)
    covariance = zeros((n * with_covariance, ld))
    return Prior(mean=zeros((ld,)), root=zeros((n, ld)), shift=zeros((ld,)), covariance=covariance)


def new_iterate(G: np.ndarray, capacity: int) -> Iterate:
    """For a plant with this G, which is noises by padded states."""
    nw, ld = G.shape
    return Iterate(x=zeros((capacity, ld)), w=zeros((capacity, nw)), eta=zeros((ld,)))


def set_template(template: Penalties, rows: list[Row]) -> None:
    for name, array in template.items():
        array[0] = [getattr(row, name) for row in rows]


@spare_room()
def _layers(spec: Specification, G: np.ndarray, values: int, capacity: int) -> schema.Layers:
    (nw, ld), longest = G.shape, padded(max(spec.n, values))
    first_noise, model = longest * (1 + ld), spec.model
    substeps = model._recipe.substeps or 1
    if model._continuous and not model._has_fixed_steps:
        substeps = _SUBSTEPS_UNDER_CONTROL
    return schema.Layers(
        **{name: zeros((spec.n,)) for name in ("width", "edge", "bound", "old_width", "gradient")},
        point=zeros((ld,)),
        nudged=zeros((ld,)),
        slopes=zeros((spec.n, longest)),
        evaluated=zeros((3, first_noise + nw * ld)),
        first_noise=first_noise,
        substep=0.5 ** (substeps.bit_length() - 1),
        probe=new_iterate(G, capacity),
        diagonal=zeros((capacity,)),
    )


def _quaternions(model: Model) -> schema.Quaternions:
    if not model._quaternions:
        return schema.Quaternions(first=np.zeros(0, np.int64))
    return schema.Quaternions(
        first=np.array(model._quaternions, np.int64),
        signed=np.array(model._signed_outputs, np.int64).reshape(-1, 2),
        transport=zeros((4, 4)),
        **{name: zeros((4,)) for name in ("start", "end", "moved")},
    )


def _patterns(spec: Specification, rows: list[Row]) -> dict[str, np.ndarray]:
    """Empty unless they pay. Projections for quaternions and for equalities would fill A in."""
    patterns = [np.zeros(0, np.int64)] * 2
    if spec.n > _MOST_ALWAYS_DENSE and not (spec.model._quaternions or any(_equalities(rows))):
        nonzero = spec.model._dynamics.sparsity(tuple(spec.parameters)) | np.eye(spec.n, dtype=bool)
        if len(pattern := sparse_pattern(nonzero)) < _SPARSE_SHARE * spec.n**2 / 4:
            patterns = [pattern, sparse_pattern(nonzero.T)]
    return dict(zip(("pattern", "transposed_pattern"), patterns, strict=True))


def _equalities(rows: list[Row]) -> list[bool]:
    return [r.kind == "g" and r.lower == r.upper and r.slope == np.inf for r in rows]


def new_plant(
    spec: Specification,
    noise: Noises,
    rows: list[Row],
    compiled: Mapping[str, Compiled],
    capacity: int,
) -> schema.Plant:
    model, G = spec.model, zeros((len(noise.variance), padded(spec.n)))
    G[:, : spec.n] = noise.G.T
    arguments = model.nw if model._G is None else 0
    deadline = Deadline(clock=CLOCK, limit=spec.time_limit or 0.0)
    for integrator in compiled["dynamics"].integrators:
        integrator.deadline = deadline
    return schema.Plant(
        deadline=deadline,
        n=spec.n,
        nx=model.nx,
        nu=model.nu,
        ny=model.ny,
        nw=model.nw,
        ramps=model._ramps,
        dt=model._step,
        **{name: model_function(compiled, name) for name in ("dynamics", "output", "constraint")},
        layers=_layers(spec, G, max(f.size for f in compiled.values()), capacity),
        angles=np.array(model._angles, np.int64),
        quaternions=_quaternions(model),
        G=G,
        **_patterns(spec, rows),
        correlated_noise=spec.varying_correlations or np.count_nonzero(noise.factor) > len(G),
        noise_variance=noise.variance,
        noise_factor=noise.factor,
        noise_arguments=arguments,
        model_noise=zeros((capacity, arguments)),
    )


def _layout(spec: Specification, rows: list[Row]) -> schema.RowLayout:
    nx, template = spec.model.nx, new_penalties(1, len(rows))
    set_template(template, rows)
    drifts = [parameter.drift for parameter in spec.parameters.values()]
    constant = [r.kind == "x" and r.channel >= nx and not drifts[r.channel - nx] for r in rows]
    return schema.RowLayout(
        count=len(rows),
        first_constraint=len(channels(rows, "y", "v")),
        first_correlated=len(channels(rows, "y", "v", "g")),
        first_state=len(channels(rows, "y", "v", "g", "correlated_w")),
        first_noise=len(rows) - len(channels(rows, "w_loss", "w")),
        channel=np.array([row.channel for row in rows], np.int64),
        last_stage_only=np.array(constant, np.int64),
        has_losses=any(spec.v_loss + spec.w_loss),
        cauchy_scale=np.array([row.cauchy_scale for row in rows] * spec.has_cauchy_loss, float),
        template=template,
    )


def _invariants(rows: list[Row], ld: int, capacity: int, share: float) -> schema.Invariants:
    count, hard = len(channels(rows, "g")), _equalities(rows)
    if not any(hard):
        return schema.Invariants(rows=np.zeros(0, np.int64))
    return schema.Invariants(
        rows=np.flatnonzero(hard),
        share=share,
        basis=zeros((sum(hard), ld)),
        values=zeros((padded(count),)),
        jacobian=zeros((count, ld)),
        **{name: zeros((ld,)) for name in ("magnitude", "successor", "change")},
        normals=zeros((capacity, sum(hard), ld)),
    )


def _sites(spec: Specification, rows: list[Row], capacity: int) -> schema.Sites:
    if spec.point == "mode" or len(rows) == spec.model.ny:
        return schema.Sites()
    nodes, weights = np.polynomial.legendre.leggauss(_TAIL_NODES)
    return schema.Sites(
        active=True,
        penalties=new_penalties(capacity, len(rows), absent=True),
        **{name: zeros((capacity, len(rows))) for name in ("precision", "target", "variance")},
        nodes=(nodes + 1) / 2,
        weights=weights / 2,
        moments=zeros((2,)),
    )


def new_window(
    spec: Specification, noise: Noises, rows: list[Row], plant: schema.Plant, capacity: int
) -> Window:
    def stages(*shape: int, dtype: Any = np.float64) -> Any:
        return zeros((capacity, *shape), dtype)

    model, n, ld = spec.model, spec.n, padded(spec.n)
    known = len(model._known)
    sizes = ("initial_deviation", "resolution", "least_variance", "sensitivity")
    return Window(
        plant=plant,
        rows=_layout(spec, rows),
        scales=schema.Scales(
            x0=zeros((ld,)),
            noise=np.sqrt(noise.variance),
            lost=zeros((n,), np.int64),
            **{name: zeros((n,)) for name in sizes},
        ),
        invariants=_invariants(
            rows, ld, capacity, RUNGE_KUTTA_LOSS if model._continuous else EULER_LOSS
        ),
        sites=_sites(spec, rows, capacity),
        prior=new_prior(n, with_covariance=spec.arrival == "smoothing"),
        y=stages(model.ny),
        y_variance=stages(model.ny),
        correlated=stages(dtype=np.int64),
        correlation=stages(model.ny, model.ny),
        known_for_h=stages(known),
        known_for_f=stages(known),
        noise_variance=stages(len(noise.variance)),
        given_variance=np.full((capacity * spec.varying_Q, model.nw), np.nan),
        noise_factor=np.tile(noise.factor, (capacity * spec.varying_correlations, 1, 1)),
        # A filter never opens its second stage, but a step of its prior reads it.
        penalties=new_penalties(capacity, len(rows), absent=spec.horizon == 0),
        filtered=stages(ld),
        outdated=stages(dtype=np.int64),
    )


def turns_noise(window: Window) -> bool:
    """Whether additive noise enters each stage in directions of its own."""
    return bool(len(window.noise_factor) or len(window.plant.quaternions.first))


def window_qp(window: Window, capacity: int, quadratic_rows: int) -> Qp:
    """A QP for the first `capacity` stages of the window, which `linearize` can write."""
    plant, rows = window.plant, window.rows
    varying_G = bool(plant.noise_arguments or len(window.invariants.rows)) or turns_noise(window)
    G, scales = plant.G[:, : plant.n].T, window.scales
    dynamics = new_dynamics(capacity, G, scales.noise, varying_G=varying_G)
    dynamics.assign(resolution=scales.resolution, quaternions=plant.quaternions.first)
    dynamics.assign(pattern=plant.pattern, transposed_pattern=plant.transposed_pattern)
    dynamics.prior_covariance = window.prior.covariance
    return new_qp(
        dynamics,
        dense_rows=rows.first_state,
        quadratic_rows=quadratic_rows,
        states=rows.channel[rows.first_state : rows.first_noise].tolist(),
        noises=rows.channel[rows.first_noise :].tolist(),
        rows_read_noise=rows.first_correlated < rows.first_state,
        penalties=window.sites.penalties if window.sites.active else window.penalties,
        deadline=plant.deadline,
    )
