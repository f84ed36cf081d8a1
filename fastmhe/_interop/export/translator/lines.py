"""C statements, and the removal of those whose results nothing reads."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

_IDENTIFIER = re.compile(r"(?<![\w.])(?<!->)[A-Za-z_]\w*")


@dataclass(frozen=True)
class Line:
    """With a `target`, it assigns `code` to that local variable."""

    code: str
    target: str = ""
    has_effect: bool = False


@dataclass(frozen=True)
class Block:
    head: str
    body: Sequence["Line | Block"]
    otherwise: Sequence["Line | Block"] = ()
    has_effect: bool = False


Statement = Line | Block


def identifiers(code: str) -> list[str]:
    """Those that are not members of a struct."""
    return _IDENTIFIER.findall(code)


def flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, Block):
            yield from flattened([*statement.body, *statement.otherwise])


def _kept(statements: Sequence[Statement], live: set[str]) -> list[Statement]:
    kept: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Block):
            body, otherwise = _kept(statement.body, live), _kept(statement.otherwise, live)
            if body or otherwise or statement.has_effect:
                kept.append(Block(statement.head, body, otherwise, statement.has_effect))
        elif not statement.target or statement.target in live:
            kept.append(statement)
        elif statement.has_effect:
            kept.append(Line(f"(void)({statement.code})", has_effect=True))
    return kept


def without_dead_code(statements: Sequence[Statement]) -> tuple[list[Statement], set[str]]:
    """What remains, and the names that it reads."""
    live: set[str] = set()
    while True:
        kept = _kept(statements, live)
        codes = (s.head if isinstance(s, Block) else s.code for s in flattened(kept))
        read = set(identifiers(" ".join(codes)))
        if read <= live:
            return kept, live
        live |= read


def printed(statements: Sequence[Statement], indent: str = "    ") -> Iterator[str]:
    for statement in statements:
        if isinstance(statement, Line):
            yield f"{indent}{statement.target and statement.target + ' = '}{statement.code};"
            continue
        yield f"{indent}{statement.head} {{"
        yield from printed(statement.body, indent + "    ")
        if statement.otherwise:
            yield f"{indent}}} else {{"
            yield from printed(statement.otherwise, indent + "    ")
        yield f"{indent}}}"
