"""Refuse a Fortran kernel whose arguments would not arrive as plain addresses."""

import re
from pathlib import Path

from ...errors import InputError

ROUTINE = re.compile(
    r"\b(?:subroutine|function)\s+(\w+)\s*\(([^()]*)\)([^\n]*)\n(.*?)^\s*(?:contains|end\s*(?:subroutine|function|$))",
    re.I | re.M | re.S,
)
INTERFACE = re.compile(r"^\s*(?:abstract\s+)?interface\b.*?^\s*end\s*interface", re.I | re.M | re.S)
DECLARATION = re.compile(r"^\s*(?:real|complex|integer|logical|double|character|dimension)\b.*", re.I | re.M)
DECLARED = re.compile(r"(\w+)\s*(\((?:[^()]|\([^()]*\))*\)|)")
# Each extent ends in a colon, as in (:), (0:, :) or (n:).
OPEN_SHAPE = r"\(\s*(?:[\w+-]*\s*:\s*,\s*)*[\w+-]*\s*:\s*\)"


def require_plain_arrays(path: Path, source: str) -> None:
    """For an array of assumed shape, Fortran takes its argument for a descriptor, and crashes."""
    text = re.sub(r"&\s*\n\s*&?", " ", re.sub(r"!.*", "", source)).replace(";", "\n")
    for name, arguments, binding, body in ROUTINE.findall(INTERFACE.sub("", text)):
        if "negfbench_" not in f"{name} {binding}".lower():
            continue
        for line in DECLARATION.findall(body):
            attributes, _, names = line.rpartition("::")
            shared = re.search(rf"dimension\s*({OPEN_SHAPE})", attributes, re.I)
            # The names that are declared, each with any extents of its own.
            declared = {name.lower(): extents for name, extents in DECLARED.findall(names)}
            for argument in re.findall(r"\w+", arguments):
                extents = declared.get(argument.lower())
                extents = shared[1] if shared and extents == "" else extents
                if extents and re.fullmatch(OPEN_SHAPE, extents):
                    raise InputError(
                        f"{path} declares {argument}{extents} with an assumed shape, but a kernel gets only the "
                        f"address of each array; state its extents, as in {argument}(n) or {argument}(*)"
                    )
