"""The public description of a plant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._model import arguments, importers, parameters, quaternions, simulation
from fastmhe._model.recipes import Algebraic, Recipe, Source, linear_function
from fastmhe._model.stage import MAX_DIMENSION, Signature, StageFunction

Names = int | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """A plant's dynamics and outputs.

    Build one with `discrete`, `continuous` or `linear`, or from another library's model with
    `from_control`, `from_scipy` or `from_casadi`. A model never changes once it is built.

    Example:
        >>> model = fm.Model.linear(np.eye(2), None, [[1, 0]], states=["level", "flow"])
        >>> model.states, model.ny
        (('level', 'flow'), 1)
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None
    _values: dict[str, float]  # of the parameters, with an entry for each number in an array
    _G: Array | None
    _angles: tuple[int, ...]
    _named_inputs: bool
    _named_outputs: bool
    _recipe: Recipe
    _dynamics: StageFunction
    _output: StageFunction
    # A mixture's steps have a fixed length, so it takes other dynamics to halve them.
    _halved: StageFunction | None = None
    _algebraic: StageFunction | None = None  # gives a DAE's z
    _quaternions: tuple[int, ...] = ()
    _signed_outputs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def discrete(
        cls,
        f: Callable,
        h: Callable,
        *,
        states: Names,
        inputs: Names = 0,
        outputs: Names | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        G: ArrayLike | None = None,
        dt: float | None = None,
        noises: int = 0,
        angles: Sequence[int | str] | None = None,
        quaternions: Sequence[int | str] | None = None,
        trace: bool = True,
        f_jacobian: Callable | None = None,
        h_jacobian: Callable | None = None,
    ) -> "Model":
        """x⁺ = f(x, u, p) + G w and y = h(x, u, p) + v, from ordinary NumPy functions.

        Args:
            f, h: The dynamics and the outputs. `p` maps the names in `params` to values.
            states, inputs, outputs: Counts, or lists of names.
            params: The value of each parameter, by name: a number or an array.
            G: States by noises. The default is the identity.
            dt: The sample time, if the samples have one.
            noises: With that many, the noise is an argument instead: f(x, u, p, w).
            angles: The outputs whose residuals wrap at ±π.
            quaternions: The first of each four states that are a unit quaternion, scalar first.
            trace: With False, the functions are called with numbers at every evaluation, so they
                may hold any code. Derivatives are then finite differences.
            f_jacobian, h_jacobian: Derivatives by x, in place of those differences.

        Example:
            >>> decay = fm.Model.discrete(
            ...     lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=1, params={"a": 0.5}
            ... )
            >>> decay.simulate([8], steps=3)[0].ravel()
            array([8., 4., 2.])
        """
        recipe = Recipe(traced=checks.flag(trace, "trace"))
        return cls._from_functions(
            recipe, (f, f_jacobian), (h, h_jacobian), states, inputs, outputs, params, noises
        )._with(G, dt, angles, quaternions)

    @classmethod
    def continuous(
        cls,
        f: Callable,
        h: Callable,
        *,
        states: Names,
        dt: float,
        method: str = "rk4",
        substeps: int | str = 1,
        hold: str = "constant",
        inputs: Names = 0,
        outputs: Names | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        G: ArrayLike | None = None,
        noises: int = 0,
        angles: Sequence[int | str] | None = None,
        quaternions: Sequence[int | str] | None = None,
        algebraic: Callable | None = None,
        z0: ArrayLike | None = None,
        trace: bool = True,
        f_jacobian: Callable | None = None,
        h_jacobian: Callable | None = None,
    ) -> "Model":
        """ẋ = f(x, u, p) with u held over each sample, and G w added after it.

        Args:
            dt: The sample time.
            method: "rk4", or "radau" for stiff systems.
            substeps: Equal steps per sample, which "radau" divides further where it must. With
                "auto", "rk4" chooses its own steps by error control.
            hold: With "linear", u moves in a straight line from one sample's value to the next.
            algebraic: Makes it a DAE of index 1, in which z solves algebraic(x, u, p, z) = 0. Then
                f and h take z as their fourth argument.
            z0: The guess from which z is found.
            f, h, states, inputs, outputs, params, G, noises, angles, quaternions, trace,
                f_jacobian, h_jacobian: As for `discrete`.

        Example:
            >>> model = fm.Model.continuous(lambda x, u, p: -x, lambda x, u, p: x, states=1, dt=0.1)
            >>> model.simulate([1], steps=2)[0].ravel().round(4)
            array([1.    , 0.9048])
        """
        if not isinstance(method, str) or method not in ("rk4", "radau"):
            raise ValueError(f"method is {method!r}. Use 'rk4', or 'radau' for a stiff system.")
        if not isinstance(hold, str) or hold not in ("constant", "linear"):
            raise ValueError(f"hold is {hold!r}. Use 'constant' or 'linear'.")
        dt, trace = checks.positive(dt, "dt"), checks.flag(trace, "trace")
        recipe = Recipe(method, arguments.substeps(substeps, method), trace, hold)
        dae = Algebraic.checked(algebraic, z0, method)
        return cls._from_functions(
            recipe, (f, f_jacobian), (h, h_jacobian), states, inputs, outputs, params, noises, dae
        )._with(G, dt, angles, quaternions)

    @classmethod
    def linear(
        cls,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        G: ArrayLike | None = None,
        dt: float | None = None,
        states: Names | None = None,
        inputs: Names | None = None,
        outputs: Names | None = None,
        angles: Sequence[int | str] | None = None,
    ) -> "Model":
        """x⁺ = A x + B u + G w and y = C x + D u + v.

        Args:
            A, B, C, D: The matrices. `B` is None for a plant without inputs.
            G, dt, states, inputs, outputs, angles: As for `discrete`.

        Example:
            >>> fm.Model.linear(1, 2, 1).simulate([0], [1, 1, 1])[0].ravel()
            array([0., 2., 4.])
        """
        return cls._from_matrices((A, B, C, D), False, states, inputs, outputs)._with(G, dt, angles)

    @classmethod
    def from_control(
        cls,
        sys: Any,
        *,
        dt: float | None = None,
        G: ArrayLike | None = None,
        angles: Sequence[int | str] | None = None,
        method: str = "rk4",
        substeps: int | str = 1,
        trace: bool = True,
    ) -> "Model":
        """A python-control StateSpace, TransferFunction or NonlinearIOSystem, with its names.

        Args:
            sys: The system. The numeric `params` of a nonlinear one become the model's.
            dt: The sample time, which a continuous system needs. A linear one is sampled exactly.
            G, angles: As for `discrete`.
            method, substeps, trace: As for `continuous`, for a nonlinear system.

        Example:
            >>> import control
            >>> fm.Model.from_control(control.ss(-1, 1, 1, 0), dt=0.1).nx
            1
        """
        system = importers.read_control(sys, dt, checks.flag(trace, "trace"))
        return cls._from_imported(system, G, angles, method, substeps, trace)

    @classmethod
    def from_scipy(
        cls,
        sys: Any,
        *,
        dt: float | None = None,
        G: ArrayLike | None = None,
        angles: Sequence[int | str] | None = None,
    ) -> "Model":
        """A model from scipy.signal.

        Args:
            sys: An `lti` or a `dlti`.
            dt: The sample time, which an `lti` needs. It is discretised exactly.
            G, angles: As for `discrete`.

        Example:
            >>> from scipy import signal
            >>> fm.Model.from_scipy(signal.lti([1], [1, 2, 1]), dt=0.1).nx
            2
        """
        return cls._from_imported(importers.read_scipy(sys, dt), G, angles)

    @classmethod
    def from_casadi(
        cls,
        f: Any,
        h: Any,
        *,
        dt: float | None = None,
        continuous: bool | None = None,
        states: Names | None = None,
        inputs: Names | None = None,
        outputs: Names | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        G: ArrayLike | None = None,
        angles: Sequence[int | str] | None = None,
        method: str = "rk4",
        substeps: int | str = 1,
        trace: bool = True,
    ) -> "Model":
        """A model from CasADi.

        Args:
            f, h: Functions of (x), (x, u) or (x, u, p), or of arguments so named, in any order.
            dt: With it f is a rate, unless its result is named xf. Without it f is the next state.
            continuous: False says that f is the next state, although there is a `dt`.
            params: Names and values for the entries of p.
            states, inputs, outputs, G, angles, method, substeps, trace: As for `continuous`.

        Example:
            >>> import casadi
            >>> x = casadi.SX.sym("x")
            >>> f, h = casadi.Function("f", [x], [x / 2]), casadi.Function("h", [x], [x])
            >>> fm.Model.from_casadi(f, h).simulate([8], steps=2)[0].ravel()
            array([8., 4.])
        """
        given = {"states": states, "inputs": inputs, "outputs": outputs, "params": params}
        functions, options = importers.read_casadi(f, h, given, checks.flag(trace, "trace"))
        is_rate = importers.casadi_is_rate(f, dt, continuous)
        system = importers.Imported(functions, is_rate, dt, options)
        return cls._from_imported(system, G, angles, method, substeps, trace)

    def simulate(
        self,
        x0: ArrayLike,
        U: ArrayLike | None = None,
        *,
        steps: int | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        rng: Any = None,
        params: Mapping[str, ArrayLike] | None = None,
    ) -> tuple[Array, Array]:
        """The states X and the measurements Y, one row per sample, with X[0] = x0.

        U[k] is applied after Y[k] is measured. A model without inputs takes `steps`, the number of
        rows. `Q` and `R` are the covariances of Gaussian noise, and `rng` a seed or a Generator.
        `params` gives some of the parameters other values.

        Example:
            >>> X, Y = fm.Model.linear(1, None, 1).simulate([0], steps=50, Q=1, R=1, rng=0)
            >>> X.shape, Y.shape
            ((50, 1), (50, 1))
        """
        return simulation.simulate(self, x0, U, steps, Q, R, rng, params)

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' values, by name."""
        if not self._output.signature.shapes:
            return MappingProxyType(self._values)
        entries = np.array(list(self._values.values()))
        entries.flags.writeable = False
        named = parameters.grouped(self._shapes, entries)
        return MappingProxyType({k: v if v.ndim else float(v) for k, v in named.items()})

    @property
    def nx(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def ny(self) -> int:
        """The number of outputs."""
        return len(self.outputs)

    @property
    def nw(self) -> int:
        """The number of process noises."""
        return self._dynamics.signature.noises if self._G is None else self._G.shape[1]

    def __repr__(self) -> str:
        return (
            f"Model(states={list(self.states)}, inputs={list(self.inputs)}, "
            f"outputs={list(self.outputs)}, params={dict(self.params)}, dt={self.dt})"
        )

    @property
    def _continuous(self) -> bool:
        return self._recipe.method is not None

    @property
    def _has_fixed_steps(self) -> bool:
        """Whether its integrator has no error control."""
        return (self._recipe.method == "rk4" and self._recipe.substeps > 0) or bool(self._halved)

    @property
    def _step(self) -> float:
        """A discrete model without a sample time counts in samples."""
        return self.dt or 1.0

    @property
    def _shapes(self) -> parameters.Shapes:
        return self._output.signature.shapes or tuple((name, ()) for name in self._values)

    @property
    def _ramps(self) -> int:
        return self._dynamics.signature.ramps

    @property
    def _known(self) -> Array:
        """A row of known values, with the inputs at zero."""
        return np.array(
            [*[0.0] * self.nu, *self._values.values(), *[0.0] * self._ramps, self._step]
        )

    def _trace(
        self,
        function: Callable,
        name: str,
        *,
        history: int = 0,
        integrate: bool = False,
        size: int | None = None,
    ) -> StageFunction:
        """Another function of (x, u, p), or of (x, u, p, y) with a `history` of outputs.

        With `integrate` it takes the place of f, and so is a rate if the model is continuous.
        """
        past = (history, self.ny) if history else (0, 0)
        signature = replace(self._output.signature, history=past)
        source = Source(name, function, self.nx if integrate else size)
        build = partial(Recipe.build, source=source, signature=signature, values=self._values)
        try:
            return build(replace(self._recipe, traced=True), dynamics=integrate)
        except (TypeError, ValueError):
            if self._recipe.traced:
                raise
        return build(self._recipe, dynamics=integrate)

    @classmethod
    def _from_functions(
        cls,
        recipe: Recipe,
        f: tuple[Callable, Callable | None],
        h: tuple[Callable, Callable | None],
        states: Any,
        inputs: Any,
        outputs: Any,
        params: Any,
        noises: Any,
        algebraic: Algebraic | None = None,
    ) -> "Model":
        values, shapes = parameters.flattened(parameters.checked(params))
        states = arguments.names(states, "states", "x", 1)
        nu = len(arguments.names(inputs, "inputs", "u", 0))
        ny = None if outputs is None else len(arguments.names(outputs, "outputs", "y", 1))
        signature = Signature(len(states), nu, tuple(values), ramps=nu * (recipe.hold == "linear"))
        if any(shape for _, shape in shapes):
            signature = replace(signature, shapes=shapes)
        noisy = replace(signature, noises=checks.whole(noises, "noises", 0, MAX_DIMENSION))
        build = partial(recipe.build, values=values, algebraic=algebraic)
        dynamics = build(Source("f", f[0], len(states), f[1]), noisy, dynamics=True)
        output = build(Source("h", h[0], ny, h[1]), signature, dynamics=False)
        model = cls._assemble(recipe, dynamics, output, values, states, inputs, outputs)
        if not algebraic:
            return model
        variables = Source("z", lambda x, u, p, z: z, len(algebraic.guess))
        return replace(model, _algebraic=build(variables, signature, dynamics=False))

    @classmethod
    def _from_matrices(
        cls,
        matrices: tuple,
        continuous: bool,
        states: Any = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> "Model":
        AB, CD = arguments.linear_system(*matrices)
        signature = Signature(len(AB), AB.shape[1] - len(AB), ())
        dynamics = linear_function(signature, AB, dynamics=True, continuous=continuous)
        output = linear_function(signature, CD, dynamics=False)
        recipe = Recipe("radau", 1) if continuous else Recipe()  # for a homotopy's linear_f
        return cls._assemble(recipe, dynamics, output, {}, states, inputs, outputs)

    @classmethod
    def _from_imported(
        cls,
        system: importers.Imported,
        G: Any,
        angles: Any,
        method: str = "rk4",
        substeps: int | str = 1,
        trace: bool = True,
    ) -> "Model":
        is_linear = len(system.definition) == 4
        if (method, substeps) != ("rk4", 1) and (is_linear or not system.continuous):
            raise ValueError(
                "method and substeps are for continuous nonlinear systems, and this is "
                + ("linear." if is_linear else "discrete.")
            )
        if is_linear:
            model = cls._from_matrices(system.definition, system.continuous, **system.options)
            return model._with(G, system.dt, angles)
        options = {**system.options, "G": G, "dt": system.dt, "angles": angles, "trace": trace}
        if system.continuous:
            return cls.continuous(*system.definition, method=method, substeps=substeps, **options)
        return cls.discrete(*system.definition, **options)

    @classmethod
    def _assemble(
        cls,
        recipe: Recipe,
        dynamics: StageFunction,
        output: StageFunction,
        values: dict[str, float],
        states: Any,
        inputs: Any,
        outputs: Any,
    ) -> "Model":
        def named(given: Any, argument: str, prefix: str, count: int) -> tuple[str, ...]:
            names = arguments.names(count if given is None else given, argument, prefix, 0)
            if len(names) != count:
                raise ValueError(f"{argument} is {given!r}, but the model has {count} {argument}.")
            return names

        return cls(
            states=named(states, "states", "x", dynamics.size),
            inputs=named(inputs, "inputs", "u", dynamics.signature.nu),
            outputs=named(outputs, "outputs", "y", output.size),
            dt=None,
            _values=values,
            _G=None,
            _angles=(),
            _named_inputs=arguments.is_named(inputs),
            _named_outputs=arguments.is_named(outputs),
            _recipe=recipe,
            _dynamics=dynamics,
            _output=output,
        )

    def _with(self, G: Any, dt: Any, angles: Any, attitudes: Any = None) -> "Model":
        firsts = quaternions.first_states(attitudes, self.states)
        return replace(
            self,
            _quaternions=firsts,
            _signed_outputs=quaternions.signed_outputs(self._output, self._values.values(), firsts),
            dt=None if dt is None else checks.positive(dt, "dt"),
            _G=arguments.noise_matrix(G, self.nx, self._dynamics.signature.noises),
            _angles=arguments.angle_indices(angles, self.outputs),
        )
