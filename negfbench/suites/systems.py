"""The choices of a physical system that several suites share."""

from collections.abc import Mapping
from typing import Any

from ..harness.timing.suite import Choice
from ..model.samples import FAMILIES
from ..model.system import System
from ..registry.loading import registry
from ..registry.records import Case

DEFAULT_CASE = "hubbard"
INTERACTIONS = Choice("interactions", str, "A,B", f"cases, or {', '.join(FAMILIES)} (default: the first 3)")
CASE = Choice("case", str, "NAME", f"the case for propagators and diagrams (default: {DEFAULT_CASE})", is_list=False)


def chosen_case(choices: Mapping[str, Any]) -> Case:
    case: Case = registry().find("case", choices.get("case", DEFAULT_CASE))
    return case


def own_systems(given: object) -> dict[str, System]:
    """Return the systems by label if whole ones were given in place of interactions, or else an empty dict."""
    if isinstance(given, System):
        return {"own system": given}
    whole = isinstance(given, Mapping) and all(isinstance(each, System) for each in given.values())
    return {str(label): system for label, system in given.items()} if isinstance(given, Mapping) and whole else {}
