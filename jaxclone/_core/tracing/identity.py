"""What makes two computations the same one.

Never a function's Python identity: a lambda that is written out again is the same, and one whose
captured values have changed is not. So a user's functions are traced at every call.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxclone._core import settings
from jaxclone._core.pytrees import Array, PyTree, flatten, shapes_of
from jaxclone._core.tracing import disk, jaxprs
from jaxclone._core.tracing.cache import cached
from jaxclone._core.tracing.user_functions import GivenFunction, explained, is_ours, recording_calls
from jaxclone._core.tracing.vetting import refuse_stale_arrays, unrepeatable, vet

_USERS = "<code of a user>"


class Identity(NamedTuple):
    """A key that is equal for two traces only if they compute the same thing."""

    digest: str
    attachments: tuple[Hashable, ...]
    outlines: Hashable  # of the arguments and of the results
    settings: Hashable


def outline(tree: PyTree) -> Hashable:
    """A pytree's structure, in which all of a user's functions look alike."""

    def scrub(value: Hashable) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(scrub, value))
        if callable(value):
            return value if is_ours(value) else _USERS
        return getattr(value, "identity", None) or repr(value)

    def walk(structure: Any) -> Hashable:
        kind, data = structure.node_data() or (None, None)
        # A user's subclass has methods, which may capture values too.
        foreign = kind and not kind.__module__.startswith(("jaxclone.", "builtins"))
        return kind, _USERS if foreign else "", scrub(data), tuple(map(walk, structure.children()))

    return walk(jax.tree.structure(tree))


def _mentions_users(part: object) -> bool:
    return part is _USERS or (type(part) is tuple and any(map(_mentions_users, part)))


def holds_users_code(tree: PyTree) -> bool:
    return _mentions_users(outline(tree))


def cached_by_shape(
    function: GivenFunction, tree: PyTree, *static: Hashable, users_code: Hashable = None
) -> PyTree:
    """Call ``function(shapes of tree, *static)``, and cache the result.

    If the tree holds a user's code, it is cached only when ``users_code`` gives the identity of
    that.
    """
    shapes, form = shapes_of(tree), outline(tree)
    if _mentions_users(form) and users_code is None:
        with explained(), settings.broadcasting():
            return function(shapes, *static)
    key = function, form, tuple(jax.tree.leaves(shapes)), static, settings.of_a_trace(), users_code
    with explained(), settings.broadcasting():
        return cached(key, lambda: function(shapes, *static))


def trace(
    function: Callable[[PyTree], PyTree], shapes: PyTree
) -> tuple[Identity, Callable[[], Any], Any]:
    """The identity of ``function(tree)``, a way to its trace, and the structure of its results.

    The trace takes a list of leaves and returns another. One that is new is vetted.
    """
    leaves, structure = flatten(shapes)
    results: list[Any] = [None]

    def traced() -> Any:
        def flat(leaves: list[Array]) -> list[Array]:
            outputs, results[0] = flatten(function(structure.unflatten(leaves)))
            return outputs

        # A new function each time, as JAX would reuse its trace of an old one.
        return jax.jit(flat).trace(leaves)

    with recording_calls() as calls:
        found = [traced()]
    for _, (given, _) in calls.values():
        refuse_stale_arrays(given, found[0].jaxpr)
    outlines = outline(shapes), outline(results[0].unflatten(found[0].out_info))
    code = jaxprs.digest(found[0].jaxpr), jaxprs.attachments(found[0].jaxpr)
    identity = Identity(*code, outlines, settings.of_a_trace())

    def vet_all() -> None:
        # While a trace lives, JAX reuses its 32-bit copy of a NumPy array, even with float64 on.
        if found[0].jaxpr.consts:
            found.clear()
        for _, (given, arguments) in calls.values():
            vet(given, arguments)
        if _has_users_classes(structure) and jaxprs.digest(traced().jaxpr) != identity.digest:
            raise unrepeatable("A method of a subclass")

    if _mentions_users(outlines):
        cached(("vetted", identity), vet_all)
    return identity, lambda: found[0] if found else traced(), results[0]


def _has_users_classes(structure: Any) -> bool:
    kind = (structure.node_data() or (object,))[0]
    own = hasattr(kind, "_static") and not kind.__module__.startswith("jaxclone.")
    return own or any(map(_has_users_classes, structure.children()))


def identify(exercise: Callable[..., PyTree], tree: PyTree, *static: Hashable) -> Identity:
    """The identity of ``exercise(tree, *static)``, which must call each function that matters."""
    return cached_by_shape(_identify, tree, exercise, *static)


def _identify(shapes: PyTree, exercise: Callable[..., PyTree], *static: Hashable) -> Identity:
    return trace(lambda tree: exercise(tree, *static), shapes)[0]


def varies(function: Callable[[PyTree, PyTree], PyTree], tree: PyTree, argument: PyTree) -> bool:
    """Whether ``function(tree, argument)`` may depend on the argument."""
    return cached_by_shape(_varies, (tree, argument), function)


def _varies(shapes: PyTree, function: Callable[[PyTree, PyTree], PyTree]) -> bool:
    program = jax.make_jaxpr(lambda pair: function(*pair))(shapes)
    return jaxprs.depends_on(program, slice(len(jax.tree.leaves(shapes[0])), None))


def tracer() -> str:
    """Two digests can be compared only if the same JAX and the same source made both."""
    return f"{jax.__version__} {disk.source_digest()}"
