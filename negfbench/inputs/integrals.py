"""What a reader does about a doubt of the convention."""

from ..errors import InputError
from ..model.conventions import checked_integrals
from ..model.interactions import General
from ..model.validation import Array


def read_interaction(
    name: str, values: Array, order: str | None, symmetry: int | None, spin_is_settled: bool = False
) -> tuple[General, list[str]]:
    """The interaction, and what to warn of. An `order` of None is chemists', assumed and not stated."""
    v, doubt = checked_integrals(name, values, order or "chemist", symmetry)
    if doubt and doubt.certain and (order or not doubt.of_order):
        raise InputError(str(doubt))
    warned = doubt and not (order and doubt.is_settled_by_order()) and not (spin_is_settled and doubt.of_spin)
    return General(v, symmetry=4), [str(doubt)] if warned else []
