"""What is known of a function's variables, over all that is ever assigned to them."""

import re
from collections.abc import Mapping

from fastmhe._interop.export.translator import values
from fastmhe._interop.export.translator.image import MEMORY, Image
from fastmhe._interop.export.translator.values import SIZE, Choice, Scalar, Value, View

_RESERVED = re.compile(
    "auto|case|char|const|default|do|double|enum|extern|float|goto|inline|int|long|register|"
    f"restrict|short|signed|static|struct|switch|typedef|union|unsigned|void|volatile|{MEMORY}|_"
)


def c_name(name: str) -> str:
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def parts(image: Image, name: str, value: Value) -> dict[str, Scalar]:
    """The C variables that hold a value, and their contents."""
    if isinstance(value, View):
        extents = {f"{name}_size{axis}": extent for axis, extent in enumerate(value.shape)}
        return {c_name(name): value.data} | extents
    return {c_name(name): image.key_of(value) if isinstance(value, Choice) else value}


def _joined(name: str, old: Scalar | None, new: Scalar) -> Scalar:
    old = old or new
    kind = values.wider(old.type, new.type)
    if new.constant is not None and old.constant is not None:
        old, new = values.converted(old, kind), values.converted(new, kind)
        if old.code == new.code:
            return new
    return Scalar(name, kind)


class Variables(dict[str, Value]):
    """By name, what reading each gives: a constant for as long as all assignments agree."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self.revision = 0

    def assign(self, name: str, value: Value) -> dict[str, Scalar]:
        """Returns what to store in each of its C variables that is not a constant."""
        old, new = self.get(name), parts(self._image, name, value)
        if old and type(old) is not type(value):
            raise values.Untranslatable(f"{name} holds values of two kinds")
        known: Mapping[str, Scalar] = parts(self._image, name, old) if old else {}
        held = {part: _joined(part, known.get(part), scalar) for part, scalar in new.items()}
        first, *rest = held.values()
        joined: Value = View(first, tuple(rest)) if isinstance(value, View) else first
        if isinstance(value, Choice):
            options = old.options if isinstance(old, Choice) else {}
            options = options | {self._image.number(o): o for o in value.options.values()}
            key = Scalar(c_name(name), SIZE)
            key = key if len(options) > 1 else values.constant(next(iter(options), 0))
            joined, held = Choice(key, dict(sorted(options.items()))), {c_name(name): key}
        if joined != old:
            self[name], self.revision = joined, self.revision + 1
        return {part: new[part] for part in new if held[part].constant is None}

    def types(self) -> dict[str, str]:
        """Of the C variables."""
        return {
            part: scalar.type
            for name, value in self.items()
            for part, scalar in parts(self._image, name, value).items()
            if scalar.constant is None
        }
