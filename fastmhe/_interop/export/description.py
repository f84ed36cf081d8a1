"""An FMI unit's modelDescription.xml. The value references are those of templates/fmi.c."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fastmhe._interop.export.origin import Origin
from fastmhe._schema.status import Status
from fastmhe._version import __version__

# What XML cannot hold, and what FMI allows in no name.
_NOT_IN_NAMES = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class _Variable(NamedTuple):
    name: str
    role: str  # also ends its name, if that is taken
    reference: int
    causality: str = "output"
    start: str | None = None
    kind: str = "Real"


def _variables(origin: Origin) -> Iterator[_Variable]:
    spec, model = origin.spec, origin.spec.model
    first_x = model.ny + model.nu
    first_p, count = first_x + 2 * model.nx, len(model._values)
    yield _Variable("status", ", ".join(f"{s.value} {s.name}" for s in Status), 0, kind="Integer")
    yield _Variable("ok", "status is ok", 0, kind="Boolean")
    for i, name in enumerate(model.states):
        yield _Variable(name, "estimate", first_x + i)
    for i, name in enumerate(model.states):
        yield _Variable(f"{name}_std", "deviation", first_x + model.nx + i)
    for i, name in enumerate(model.inputs):
        yield _Variable(name, "input", model.ny + i, "input", "0")
    for i, name in enumerate(model.outputs):
        yield _Variable(name, "measured", i, "input", "NaN")
    for i, name in enumerate(model._values):
        if name in spec.parameters or spec.mixture:
            yield _Variable(name, "estimate", first_p + i)
            yield from [_Variable(f"{name}_std", "deviation", first_p + count + i)] * (
                not spec.mixture
            )
        else:
            start = repr(float(origin.known[model.nu + i]))
            yield _Variable(name, "parameter", first_p + i, "parameter", start)


def model_description(origin: Origin, name: str, guid: str, sources: list[str]) -> bytes:
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.attrib |= {"description": origin.kind, "generationTool": f"fastmhe {__version__}"}
    abilities = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate")
    unit = SubElement(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=name)
    unit.set("canNotUseMemoryManagementFunctions", "true")
    files = SubElement(unit, "SourceFiles")
    files.extend(Element("File", name=source) for source in sources)
    SubElement(root, "LogCategories").extend(
        Element("Category", name=f"logStatus{kind}") for kind in ("Warning", "Error")
    )
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(origin.spec.model._step))
    listed, outputs, taken = SubElement(root, "ModelVariables"), [], {"time"}
    for index, variable in enumerate(_variables(origin), 1):
        label = _NOT_IN_NAMES.sub(" ", variable.name)
        while label in taken:
            label += f"_{variable.role}"
        taken.add(label)
        entry = SubElement(listed, "ScalarVariable", name=label, description=variable.role)
        entry.attrib |= {
            "valueReference": str(variable.reference),
            "causality": variable.causality,
            "variability": "tunable" if variable.causality == "parameter" else "discrete",
        }
        SubElement(entry, variable.kind, {"start": variable.start} if variable.start else {})
        outputs += [str(index)] * (variable.causality == "output")
    structure = SubElement(root, "ModelStructure")
    for section in ("Outputs", "InitialUnknowns"):
        SubElement(structure, section).extend(
            Element("Unknown", index=index, dependencies="") for index in outputs
        )
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))
