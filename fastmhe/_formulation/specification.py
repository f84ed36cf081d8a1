"""An estimator's arguments, checked: plain data from which its memory can be built again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._formulation.arrival_costs import ArrivalCost, check_arrival
from fastmhe._formulation.homotopy import Homotopy
from fastmhe._formulation.losses import Cauchy, Loss
from fastmhe._formulation.options import Constraint, Parameter
from fastmhe._io import labelled
from fastmhe._model import Model, StageFunction, quaternions
from fastmhe._model.parameters import Shapes, shapes_among
from fastmhe._model.stage import MAX_DIMENSION

Bounds = tuple[Array, Array]

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ITER = 100
MAX_HORIZON = 10_000_000
MAX_ITERATIONS = 1_000_000
MAX_RESTARTS = 10_000


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    function: StageFunction
    bounds: Bounds
    penalty: Array


@dataclass(frozen=True, eq=False)
class HomotopyPlan:
    functions: dict[str, StageFunction]
    depth: int
    schedule: Array
    variance_ratio: Array
    adaptation: dict[str, Any]


@dataclass(frozen=True, eq=False)
class MixturePlan:
    weights0: Array
    drift: float
    largest_change: float
    iterations: int
    shares_outputs: bool
    model_error: Array
    model_error_bounds: Bounds


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """A horizon of 0 is a Kalman filter, and None is full information."""

    model: Model
    horizon: int | None
    Q: Array
    R: Array
    x0: Array
    P0: Array
    x_bounds: Bounds
    w_bounds: Bounds
    v_bounds: Bounds
    parameters: dict[str, Parameter]  # one for each entry of an array
    v_loss: tuple[Loss | None, ...]
    w_loss: tuple[Loss | None, ...]
    clip: Bounds | None = None
    constraints: ConstraintSet | None = None
    arrival: ArrivalCost = "smoothing"
    homotopy: HomotopyPlan | None = None
    mixture: MixturePlan | None = None
    rti: bool = False
    point: str = "mode"
    gate: float | None = None
    restarts: int = 0
    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER
    time_limit: float | None = None
    # What calls have asked for so far, and the memory must therefore have room for.
    varying_Q: bool = False
    varying_correlations: bool = False  # of Q
    given_exact_outputs: bool = False
    # Rows of bounds that were lifted. Earlier samples in the window may still have them.
    kept_rows: frozenset[str] = field(default_factory=frozenset)
    # The constructor's value of each argument that set_bounds has replaced.
    replaced_bounds: dict[str, Bounds] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return self.model.nx + len(self.parameters)

    @cached_property
    def parameter_shapes(self) -> Shapes:
        return shapes_among(self.model._shapes, self.parameters)

    @cached_property
    def state_bounds(self) -> Bounds:
        """Bounds on the states and the estimated parameters."""
        return self.with_parameter_bounds(self.x_bounds)

    @property
    def has_exact_outputs(self) -> bool:
        return self.given_exact_outputs or not np.diag(self.R).all()

    def taking(self, Q: Array | None, R: Array | None) -> "Specification":
        """With room for these rows of variances or of matrices. Itself, if it has that."""
        needs = {
            "varying_Q": Q is not None,
            "varying_correlations": Q is not None
            and (is_correlated(Q) or is_correlated(self.Q[None])),
            "given_exact_outputs": R is not None
            and not (self.has_exact_outputs or variances(R).all()),
        }
        new: dict[str, Any] = {key: True for key in needs if needs[key] > getattr(self, key)}
        return replace(self, **new) if new else self

    @property
    def has_cauchy_loss(self) -> bool:
        return any(isinstance(loss, Cauchy) for loss in self.v_loss + self.w_loss)

    def __post_init__(self) -> None:
        if self.point == "mean":
            is_soft = self.constraints and np.isfinite(self.constraints.penalty).any()
            others = {
                "v_loss": any(self.v_loss),
                "w_loss": any(self.w_loss),
                "homotopy": self.homotopy,
                "a constraint's penalty": is_soft,
                'an arrival other than "smoothing"': self.arrival != "smoothing",
            }
            if given := [name for name, value in others.items() if value]:
                raise ValueError(f'point="mean" cannot be combined with {given[0]}. Drop one.')
        if self.has_cauchy_loss and self.homotopy and self.homotopy.schedule[-1] < 1:
            raise ValueError("With a Cauchy loss, the homotopy's steps must end at 1.")
        if self.mixture and not self.mixture.shares_outputs and self.has_exact_outputs:
            raise ValueError(
                "R holds a zero, but the models differ in h. The weights could then never move "
                "while the states stand still. Give that output a small variance."
            )

    def with_bounds(self, changes: dict[str, Any], kept_rows: frozenset[str]) -> "Specification":
        replaced = {name: getattr(self, name) for name in changes} | self.replaced_bounds
        return replace(self, **changes, kept_rows=kept_rows, replaced_bounds=replaced)

    def as_constructed(self) -> "Specification":
        original: dict[str, Any] = self.replaced_bounds
        return replace(self, **original, kept_rows=frozenset(), replaced_bounds={})

    def with_parameter_bounds(self, bounds: Bounds) -> Bounds:
        pairs = [bounds] + [checks.bounds(p.bounds, "", 1, "") for p in self.parameters.values()]
        return np.concatenate([p[0] for p in pairs]), np.concatenate([p[1] for p in pairs])


def variances(rows: Array) -> Array:
    """From rows of variances or of matrices."""
    return np.einsum("kii->ki", rows) if rows.ndim == 3 else rows


def is_correlated(rows: Array) -> bool:
    return bool(np.count_nonzero(rows) > np.count_nonzero(variances(rows)))


def check_model(model: Any, name: str = "model") -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"{name} must be a fastmhe Model, not {type(model).__name__}. "
            "Build one with Model.discrete, Model.continuous, Model.linear or Model.from_control."
        )
    return model


def check_start(model: Model, x0: Any, P0: Any) -> tuple[Array, Array]:
    x0 = checks.require_finite(labelled.vector(x0, "x0", model, "state", broadcast=True), "x0")
    x0 = quaternions.normalized(x0, model._quaternions, "x0")
    return x0, labelled.covariance(P0, "P0", model, "state")


def check_bounds(model: Model, **given: Any) -> dict[str, Any]:
    checked = {}
    for name, value in given.items():
        noun = {"w_bounds": "noise", "v_bounds": "output"}.get(name, "state")
        firsts = model._quaternions if noun == "state" else ()
        sides = labelled.bounds(value, name, model, noun)
        checked[name] = quaternions.without_bounds(sides, firsts, name)
    return checked


def check_problem(
    model: Any,
    Q: Any,
    R: Any,
    x0: Any,
    P0: Any,
    estimate: Any = None,
    bounds: tuple[Any, Any, Any] = (None, None, None),
    losses: tuple[Any, Any] = (None, None),
) -> dict[str, Any]:
    """The fields of a `Specification` that every estimator has."""
    model = check_model(model)
    x0, P0 = check_start(model, x0, P0)
    return {
        "model": model,
        "Q": labelled.covariance(Q, "Q", model, "noise"),
        "R": labelled.covariance(R, "R", model, "output", definite=True),
        "x0": x0,
        "P0": P0,
        "parameters": _check_estimate(model, estimate),
        "v_loss": _check_losses(losses[0], "v_loss", model.ny, "output"),
        "w_loss": _check_losses(losses[1], "w_loss", model.nw, "noise"),
        **check_bounds(model, x_bounds=bounds[0], w_bounds=bounds[1], v_bounds=bounds[2]),
    }


def check_extended_filter(
    model: Any, Q: Any, R: Any, x0: Any, P0: Any, clip: Any, estimate: Any
) -> Specification:
    problem = check_problem(model, Q, R, x0, P0, estimate)
    return Specification(**problem, horizon=0, **check_bounds(model, clip=clip))


def check_gate(gate: Any) -> float | None:
    return None if gate is None else checks.positive(gate, "gate")


def check_point(point: Any) -> str:
    if not isinstance(point, str) or point not in ("mode", "mean"):
        raise ValueError(f"point is {point!r}. Use 'mode' or 'mean'.")
    return point


def check_solver(horizon: Any, arrival: Any, tol: Any, max_iter: Any, time_limit: Any) -> Any:
    """The fields of a `Specification` that the moving horizon estimators add."""
    return {
        "horizon": None if horizon is None else checks.whole(horizon, "horizon", 1, MAX_HORIZON),
        "arrival": check_arrival(arrival),
        "tol": checks.positive(tol, "tol"),
        "max_iter": checks.whole(max_iter, "max_iter", 1, MAX_ITERATIONS),
        "time_limit": None if time_limit is None else checks.positive(time_limit, "time_limit"),
    }


def _check_estimate(model: Model, estimate: Any) -> dict[str, Parameter]:
    if estimate is None:
        return {}
    if not isinstance(estimate, Mapping):
        raise TypeError(
            f"estimate is {estimate!r}. Give a mapping such as {{'k': Parameter(variance=0.1)}}."
        )
    shapes = dict(model._shapes)
    for name, parameter in estimate.items():
        if name not in shapes:
            raise ValueError(
                f"estimate names {name!r}, but the model's parameters are {list(shapes)}."
            )
        if not isinstance(parameter, Parameter):
            raise TypeError(f"estimate[{name!r}] must be a Parameter, not {parameter!r}.")
    count = sum(math.prod(shapes[name]) for name in estimate)
    if model.nx + count > MAX_DIMENSION:
        raise ValueError(
            f"estimate adds {checks.counted(count, 'parameter')} to "
            f"{checks.counted(model.nx, 'state')}. The limit is {MAX_DIMENSION} for both together."
        )
    return dict(item for name, p in estimate.items() for item in p._entries(name, shapes[name]))


def _check_losses(given: Any, name: str, size: int, noun: str) -> tuple[Loss | None, ...]:
    losses = tuple(given) if isinstance(given, list | tuple) else (given,) * size
    if len(losses) != size:
        raise ValueError(
            f"{name} has {len(losses)} entries, but the model has {checks.counted(size, noun)}."
        )
    for loss in losses:
        if not (loss is None or isinstance(loss, Loss)):
            raise TypeError(f"{name} holds {loss!r}. Use Huber, Cauchy, L1, Deadband or None.")
    return losses


def check_constraints(model: Model, given: Any) -> ConstraintSet | None:
    constraints = [given] if isinstance(given, Constraint) else given or []
    if not isinstance(constraints, Sequence) or not all(
        isinstance(constraint, Constraint) for constraint in constraints
    ):
        raise TypeError(f"constraints must be a list of Constraint objects, not {given!r}.")
    if not constraints:
        return None
    columns = []
    for i, constraint in enumerate(constraints):
        name = f"constraints[{i}]"
        size = model._trace(constraint.g, name).size
        sides = checks.bounds((constraint.lower, constraint.upper), name, size, "constraint value")
        penalty = np.inf if constraint.penalty is None else constraint.penalty
        label = f"The penalty of {name}"
        columns.append((*sides, checks.vector(penalty, label, size, "value", broadcast=True)))
    lower, upper, penalties = map(np.concatenate, zip(*columns, strict=True))
    functions = [constraint.g for constraint in constraints]

    def all_values(x: Any, u: Any, p: Any) -> list[Any]:
        return [value for g in functions for value in np.ravel(g(x, u, p))]

    joined = functions[0] if len(functions) == 1 else all_values
    return ConstraintSet(model._trace(joined, "constraints"), (lower, upper), penalties)


def check_homotopy(model: Model, R: Array, given: Any) -> HomotopyPlan | None:
    if given is None:
        return None
    if not isinstance(given, Homotopy):
        raise TypeError(f"homotopy must be a Homotopy or None, not {given!r}.")
    if model._G is None:
        raise ValueError("homotopy needs additive noise, but this model has noises as an argument.")
    functions = {}
    for name, size in (("linear_f", model.nx), ("linear_h", model.ny)):
        if function := getattr(given, name):
            functions[name] = model._trace(
                function, name, history=given.depth, integrate=name == "linear_f", size=size
            )
            if not functions[name].affine and model._recipe.traced:
                raise ValueError(
                    f"{name} is not affine in x. Replace x by the measurements y wherever it "
                    "enters in another way than as a factor of its own."
                )
    if state_map := given.state_map:
        functions["state_map"] = model._trace(
            lambda x, u, p, y: state_map(y, u, p), "state_map", history=given.depth, size=model.nx
        )
    ratio = np.ones(model.ny)
    if given.linear_R is not None:
        own = labelled.covariance(given.linear_R, "linear_R", model, "output", definite=True)
        if np.count_nonzero(own) > model.ny:
            raise ValueError("linear_R must be diagonal. The correlations are those of R.")
        if not (np.diag(own).all() and np.diag(R).all()):
            raise ValueError("linear_R stands in a ratio to R, so neither may hold a zero.")
        ratio = np.diag(own) / np.diag(R)
    names = ("adaptive", "shrink", "small_change", "large_change", "max_steps")
    adaptation = {name: getattr(given, name) for name in names}
    return HomotopyPlan(functions, given.depth, given._schedule(), ratio, adaptation)
