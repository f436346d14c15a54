"""What the form of a formula shows, whatever the counts: whether it is whole, or mass action."""

import numpy as np

from jaxclone._core.pytrees import is_traced
from jaxclone.models.sbml.expressions import COMPARISONS, HOMOGENEOUS, LOGICAL, Value, snapped


def is_always_whole(value: Value) -> bool:
    """Whether its form shows that. A traced number is not known to be whole."""
    term, operation = value.term, value.term and value.term.operation
    if term and operation in (*HOMOGENEOUS, "piecewise"):
        parts = term.operands[:: 1 + (operation == "piecewise")]
        return all(is_always_whole(Value(value.scale * x.scale, x.term)) for x in parts)
    if is_traced(value.scale) or not float(snapped(value.scale)).is_integer():
        return False
    if term and operation in ("multiply", "power"):
        return all(is_always_whole(x) and x.scale >= 0 for x in term.operands)
    return operation in (None, "count", "floor", "ceil", "factorial", *COMPARISONS, *LOGICAL)


def may_be_negative(value: Value) -> bool:
    """Whether it has a difference or a negative factor, beyond what ``falling_factors`` allows."""
    term = value.term
    if not is_traced(value.scale) and value.scale < 0:
        return True
    if term is None or term.operation in ("exp", "abs", *COMPARISONS, *LOGICAL):
        return False
    if (factors := falling_factors(value)) is not None and is_falling(factors):
        return False
    if term.operation == "maximum":
        return all(map(may_be_negative, term.operands))
    return any(map(may_be_negative, term.operands[: 1 if term.operation == "power" else None]))


def linear_form(value: Value, entries: int) -> np.ndarray | None:
    """The factor on each count and then a constant, if it is a known sum of those."""
    term, form = value.term, np.zeros(entries + 1)
    if is_traced(value.scale) or (term and term.operation not in ("count", "add")):
        return None
    if term is None or term.operation == "count":
        form[term.entry if term else -1] = value.scale
        return form
    for operand in term.operands:
        if (part := linear_form(operand, entries)) is None:
            return None
        form += value.scale * part
    return form


def falling_factors(value: Value) -> list[tuple[int, float]] | None:
    """Pairs (entry, n), if its term is the product of those counts, each less its n."""
    term = value.term
    if term is None or term.operation == "count":
        return [(term.entry, 0)] if term else []
    if term.operation == "multiply":
        parts = [falling_factors(each) for each in term.operands]
        return None if None in parts else [pair for part in parts for pair in part or ()]
    if (
        term.operation != "add"
        or len(term.operands) != 2
        or is_traced([x.scale for x in term.operands])
    ):
        return None
    own, less = sorted(term.operands, key=lambda each: each.term is None)
    if own.term and own.term.operation == "count" and own.scale == 1 and less.term is None:
        return [(own.term.entry, -float(less.scale))]
    return None


def is_falling(factors: list[tuple[int, float]]) -> bool:
    """Whether each species' factors are n (n - 1) (n - 2) ..., as in mass action."""
    entries = [entry for entry, _ in factors]
    return sorted(factors) == [
        (x, n) for x in sorted(set(entries)) for n in range(entries.count(x))
    ]
