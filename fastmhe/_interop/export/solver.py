"""One estimator's solver and model as C, and the expressions by which its interface gets there."""

import ast
from dataclasses import dataclass
from typing import Any

from fastmhe._estimators.memory import Memory
from fastmhe._ext.runner import CLOCK
from fastmhe._interop.export.translator import values
from fastmhe._interop.export.translator.program import Program, Written, function_named
from fastmhe._interop.export.translator.values import REAL, SIZE, Scalar, constant
from fastmhe._model import Compiled, StageFunction, integrators
from fastmhe._model.c_functions import c_function
from fastmhe._model.stage import Linear, Traced
from fastmhe._schema.estimator import Estimator, Port
from fastmhe._solver.qp import KERNELS


@dataclass(frozen=True)
class Translation:
    program: Program
    expressions: dict[str, str]  # by their names in templates/interface.c


class _Addresses(dict[int, Any]):
    """The routine or the struct at each address that the memory holds."""

    def __init__(self, memory: Memory, clock: str) -> None:
        self.definitions: dict[str, str] = {}
        self[CLOCK] = Written(clock, REAL)
        for solver in KERNELS.solvers.values():
            for name, address in solver.items():
                self[address] = function_named("qp.solver", name)
        for own in filter(None, (memory, memory.search)):
            for address, name in own.exports.looked_up.items():
                self[address] = function_named(*name.rsplit(".", 1))
            for name, function in own.functions.items():
                self._add(name, function, own.compiled[name], tuple(own.spec.parameters))

    def _add(
        self, name: str, function: StageFunction, compiled: Compiled, estimated: tuple[str, ...]
    ) -> None:
        if isinstance(function, Traced | Linear):
            self[compiled.context] = None
            if compiled.address not in self:
                name = f"model_{name}{len(self.definitions)}"
                printed = c_function(function, estimated, name)
                self.definitions[name] = printed.text
                self[compiled.address] = Written(name, scratch=printed.scratch)
            return
        unit, entry = integrators.UNITS[type(function)]
        self[compiled.address] = function_named(f"integrators.{unit}", entry)
        self[compiled.context], inner = compiled.owned
        self._add(name, function.inner, inner, estimated)  # type: ignore[attr-defined]


def translate(memory: Memory, clock: str) -> Translation:
    addresses = _Addresses(memory, clock)
    program = Program(addresses.definitions, addresses)
    port = Port(estimator=memory.est, capacity=-1, continuous=memory.spec.model._continuous)
    return Translation(program, program.settle(lambda: _expressions(program, port, memory)))


def _expressions(program: Program, port: Port, memory: Memory) -> dict[str, str]:
    image, est = program.image, memory.est

    def field(path: str, owner: Estimator = est) -> Any:
        value: Any = image.one(owner)
        for name in path.split("."):
            value = image.read(value, name)
        return value

    def address(view: Any) -> str:
        return str(view.data.bound(values.ATOM))

    def newest(path: str) -> str:
        stage = values.binary(ast.Sub, field("window.stages"), constant(1))
        return address(values.indexed(field(path), [stage]))

    image.changing.add((est.notices, "pending"))
    pointers = (Scalar(name, "double *") for name in ("(double *)y", "(double *)u"))
    given = [Scalar("verbs", SIZE), *pointers, Scalar("dt", REAL), Scalar("x", "double *")]
    calls: dict[str, Any] = {
        "checked_call": program.call(
            function_named("checked_call", "checked_call"), [image.one(port), *given]
        ),
        "reset": program.call(function_named("fastmhe._solver.sample", "reset"), [image.one(est)]),
        "updated": field("updated"),
        "pending": field("notices.pending"),
    }
    arrays = {"x": "results.x", "P": "results.P", "known": "sample.known"}
    arrays["initial_mean"] = "initial.mean"

    if est.is_filter:
        clip = address(field("clip"))
        lines = [f"{clip}[row] = lower, {clip}[{memory.spec.n} + row] = upper;", "(void)is_state;"]
    else:
        owners = [own.est for own in (memory, memory.search) if own]
        lines = [
            f"{address(field(f'window.rows.template.{side}', owner))}[row] = {side};"
            for owner in owners
            for side in ("lower", "upper")
        ]
        lines += [
            f"if (is_state && !{calls['updated'].code})"
            f" {newest(f'window.penalties.{side}')}[row] = {side};"
            for side in ("lower", "upper")
        ]
    return {
        **{name: call.bound(values.PREFIX) for name, call in calls.items()},
        **{name: address(field(path)) for name, path in arrays.items()},
        "newest_known": newest("window.known_for_h"),
        "set_row": "\n".join(f"    {line}" for line in lines),
    }
