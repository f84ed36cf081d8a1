"""The files of the C library."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmhe._estimators.memory import Memory
from fastmhe._formulation.specification import Specification
from fastmhe._interop.export import solver
from fastmhe._interop.export.text import c_string, cases, filled, identifiers_for
from fastmhe._interop.export.translator.image import POOLS, Layout
from fastmhe._interop.export.translator.sources import native_sources
from fastmhe._io.logs import STEP_TOLERANCE
from fastmhe._model import parameters
from fastmhe._model.c_functions import literal
from fastmhe._schema import estimator as schema
from fastmhe._schema.status import LAST_OK, Status
from fastmhe._version import __version__

_REFUSALS = {
    "BAD_Y": (schema.BAD_Y, "y holds an infinity, so give a missing value as NaN."),
    "BAD_U": (schema.BAD_U, "u holds NaN or an infinity."),
    "NO_INPUT": (schema.NO_INPUT, "u is NULL, and no input has been given yet."),
    "BAD_DT": (schema.BAD_DT, "dt is negative or not finite, or is not a discrete model's own."),
    "LATER_INPUT": (
        schema.LATER_INPUT,
        "u differs from that of an earlier reading in this sample, so predict by a dt of 0 first.",
    ),
    "BAD_INDEX": (20, "The index is out of range, or its parameter is an estimated one."),
    "BAD_VALUE": (21, "A value is NaN or infinite where it cannot be, or the bounds are crossed."),
    "NO_ROOM": (22, "This had no bound at export, so export it again with one, however wide."),
}
_NOTICES = {
    schema.AT_EDGE: "An estimate rests on the edge of the region where the model is finite.",
    schema.IN_LAYER: "An estimate is near a bound at which the model is singular, and so smoothed.",
    schema.REPLACED: "A second reading in one sample has replaced the first.",
}


@dataclass(frozen=True)
class Library:
    """`facts` fill the other templates too."""

    files: dict[str, str]
    facts: dict[str, Any]


def library(memory: Memory, name: str, kind: str) -> Library:
    spec, model = memory.spec, memory.spec.model
    prefix, entries = name.upper(), list(model._values)
    estimated = [*map(entries.index, spec.parameters), -1]
    facts = {
        **{"name": name, "NAME": prefix, "version": __version__, "dt": literal(model._step)},
        **{"nx": model.nx, "nu": model.nu, "ny": model.ny, "nw": model.nw, "np": len(entries)},
        "description": kind + f" with a horizon of {spec.horizon}" * bool(spec.horizon),
        "has_clock": bool(spec.time_limit),
        # A quaternion's P0 is tangent to its x0.
        "restarts_anywhere": not model._quaternions,
        "estimated": ", ".join(map(str, estimated)),
    }
    translation = solver.translate(memory, f"{prefix}_CLOCK")
    given = facts | translation.expressions | _interface(memory, prefix)
    definitions, used = translation.program.needed_by(
        filled("interface.c", **given, first_contents="")
    )
    layout = translation.program.image.layout(used)
    pools = {dtype: contents for dtype, contents in layout.pools.items() if contents.size}
    facts["bytes"] = f"{sum(-(-contents.nbytes // 8) * 8 for contents in pools.values()):,}"
    files = {
        f"{name}.h": filled("estimator.h", **facts, **_header(spec, prefix), pools=_members(pools)),
        f"{name}.c": filled(
            "estimator.c",
            **facts,
            places=",\n".join(f"    {place} = {start}" for place, start in layout.places.items()),
            definitions="\n\n".join(definitions),
            interface=filled("interface.c", **given, first_contents="\n".join(_contents(layout))),
        ),
        f"{name}_support.h": filled(
            "support.h",
            **facts,
            vector_kernels=_kernels("simd", "vector", "graded", "matrix", "sparse"),
            scalar_kernels=_kernels("scalar"),
        ),
    }
    return Library(files, facts)


def _kernels(*names: str) -> str:
    texts = ((native_sources() / f"kernels/{name}.h").read_text("utf-8") for name in names)
    return re.sub(r'#include ".*"\n', "", "\n".join(texts))


def _members(pools: dict[str, np.ndarray]) -> str:
    order = sorted(pools, key=lambda dtype: dtype == "int16")  # which leaves no holes
    sizes = {dtype: pools[dtype].size // (8 if dtype == "int8" else 1) for dtype in order}
    return "\n".join(f"    {POOLS[t][1]} {POOLS[t][0]}[{size}];" for t, size in sizes.items())


def _contents(layout: Layout) -> Iterator[str]:
    """Statements that write what is not zero, as runs of equal numbers."""
    for dtype, contents in layout.pools.items():
        runs, start = [], 0
        for code, run in itertools.groupby(
            map(literal if dtype == "float64" else str, contents.tolist())
        ):
            count = len(list(run))
            runs += [f"{{{start}, {count}, {code}}}"] * (code not in ("0", "0.0"))
            start += count
        if runs:
            pool, item = POOLS[dtype]
            yield f"    static const struct {{ int32_t first, count; {item} value; }} {pool}[] = {{"
            yield from (f"        {', '.join(runs[i : i + 3])}," for i in range(0, len(runs), 3))
            yield "    };"
            yield f"    for (size_t run = 0; run < sizeof {pool} / sizeof *{pool}; run++)"
            yield f"        for (int32_t i = 0; i < {pool}[run].count; i++)"
            yield f"            mem->{pool}[{pool}[run].first + i] = {pool}[run].value;"


def _defines(prefix: str, names: Sequence[str], numbers: Sequence[int]) -> str:
    return "\n".join(
        f"#define {prefix}_{identifier} {number} /* {c_string(name)} */"
        for name, identifier, number in zip(names, identifiers_for(names), numbers, strict=True)
    )


def _header(spec: Specification, prefix: str) -> dict[str, Any]:
    model, places = spec.model, parameters.places(spec.model._shapes)
    channels = {"X": model.states, "U": model.inputs, "Y": model.outputs}
    indices = [_defines(f"{prefix}_{key}", v, range(len(v))) for key, v in channels.items()]
    indices.append(_defines(f"{prefix}_P", list(places), [p.start for p in places.values()]))
    heading = (
        "/* The index of each state, input, output and parameter. An array's entries follow it. */"
    )
    return {
        "indices": "\n".join(filter(None, [heading, *indices])),
        "statuses": "\n".join(f"#define {prefix}_{s.name} {s.value}" for s in Status),
        "refusals": "\n".join(f"#define {prefix}_{n} (-{c})" for n, (c, _) in _REFUSALS.items()),
        "last_ok": LAST_OK,
    }


def _interface(memory: Memory, prefix: str) -> dict[str, Any]:
    spec, model = memory.spec, memory.spec.model
    rows = {row.key: i for i, row in enumerate(memory.rows)}
    if spec.clip:
        free = {first + i for first in model._quaternions for i in range(4)}
        rows |= {f"x:{i}": i for i in range(model.nx) if i not in free}
    texts = [(f"{prefix}_{status.name}", status.message) for status in Status]
    texts += [(f"{prefix}_{name}", text) for name, (_, text) in _REFUSALS.items()]
    channels = {"state": model.states, "input": model.inputs, "output": model.outputs}
    return {
        **{
            f"{kind}_rows": ", ".join(str(rows.get(f"{kind}:{i}", -1)) for i in range(count or 1))
            for kind, count in {"x": model.nx, "w": model.nw, "v": model.ny}.items()
        },
        **{f"{kind}_names": cases(enumerate(names)) for kind, names in channels.items()},
        **{"n": spec.n, "updates": schema.UPDATES, "predicts": schema.PREDICTS},
        **{"is_discrete": int(not model._continuous), "dt_tolerance": STEP_TOLERANCE},
        "settable": 0 if spec.mixture else len(model._values),
        "status_texts": cases(texts),
        "notices": len(schema.NOTICES),
        "notice_texts": cases(_NOTICES.items(), 8),
    }
