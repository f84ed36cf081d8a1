"""Templates, and users' names made safe for C."""

import re
import unicodedata
from collections.abc import Iterable
from importlib import resources
from string import Template
from typing import Any

_PLAIN = frozenset(map(ord, " !#%&'()+,-.:;<=>[]^_{|}~/*")) | frozenset(
    code for code in range(128) if chr(code).isalnum()
)


def filled(template: str, /, **values: Any) -> str:
    """Lines from "//if key" to "//end" stay only if that value is true."""
    text = (resources.files(__package__) / "templates" / template).read_text("utf-8")
    text = re.sub(
        r"//if (\w+)\n(.*?)//end\n", lambda part: part[2] * bool(values[part[1]]), text, flags=re.S
    )
    return Template(text).substitute(values)


def c_string(text: str) -> str:
    """In ASCII, and safe inside a comment too."""
    encoded = text.encode("utf-8", "replace")
    inner = "".join(chr(code) if code in _PLAIN else f"\\{code:03o}" for code in encoded)
    return '"' + re.sub(r"(?<=\*)/|/(?=\*)", r"\\057", inner) + '"'


def identifiers_for(names: Iterable[str]) -> list[str]:
    """Distinct, in capitals, and fit to follow a prefix."""
    found: dict[str, None] = {}
    for index, name in enumerate(names):
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        candidate = "_".join(re.findall(r"[A-Z0-9]+", letters.upper()))[:48] or str(index)
        while candidate in found:
            candidate += f"_{index}"
        found[candidate] = None
    return list(found)


def cases(texts: Iterable[tuple[Any, str]], indent: int = 4) -> str:
    return "\n".join(f"{' ' * indent}case {key}: return {c_string(text)};" for key, text in texts)
