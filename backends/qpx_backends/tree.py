"""Records of arrays, or pytrees: nested tuples whose leaves are the things that have a shape.

Anything else in a record (None, a number, a backend) is static and passes through unchanged.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Tree = TypeVar("Tree")


class _Hole:
    """Marks the place of an array in a skeleton."""

    shape = ()


HOLE = _Hole()


def tree_map(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the matching arrays of records that have one structure."""
    if not isinstance(tree, tuple):
        return function(tree, *others) if hasattr(tree, "shape") else tree
    if others:
        items = [tree_map(function, *parts) for parts in zip(tree, *others, strict=True)]
        return tuple.__new__(type(tree), items)
    items = list(tree)  # no recursion for a leaf, since every call from JAX or torch comes here
    for k, item in enumerate(items):
        if isinstance(item, tuple):
            items[k] = tree_map(function, item)
        elif item is not None and hasattr(item, "shape"):
            items[k] = function(item)
    return tuple.__new__(type(tree), items)


def leaves(tree: Any) -> list[Any]:
    """The arrays of a record, in order."""
    found = []
    for item in tree if isinstance(tree, tuple) else (tree,):
        if item is None:
            continue
        if isinstance(item, tuple):
            found += leaves(item)
        elif hasattr(item, "shape"):
            found.append(item)
    return found


def map_static(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """Apply `function` to all in a record that is not an array."""
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [map_static(function, item) for item in tree])
    return tree if hasattr(tree, "shape") else function(tree)


def static_items(tree: Any, kind: type) -> list[Any]:
    """The items of a record that are of one class, in order."""
    if isinstance(tree, tuple):
        return [found for item in tree for found in static_items(item, kind)]
    return [tree] if isinstance(tree, kind) else []


def rebuild(tree: Tree, arrays: Iterable[Any]) -> Tree:
    """A record like `tree` that holds `arrays`."""
    remaining = iter(arrays)
    return tree_map(lambda _: next(remaining), tree)


def skeleton(tree: Tree) -> Tree:
    """The record without its arrays: hashable, and ready for `rebuild`."""
    return tree_map(lambda _: HOLE, tree)
