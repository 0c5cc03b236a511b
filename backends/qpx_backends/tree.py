"""Records of arrays: nested tuples whose leaves are the things that have a shape.

Anything else in a record (None, a number, a backend) is static and passes through unchanged.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Tree = TypeVar("Tree")


class _Hole:
    """Marks the place of an array in a skeleton."""

    shape = ()


_HOLE = _Hole()


def tree_map(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the matching arrays of records that have one structure."""
    if isinstance(tree, tuple):
        items = [tree_map(function, *parts) for parts in zip(tree, *others, strict=True)]
        return tuple.__new__(type(tree), items)
    return function(tree, *others) if hasattr(tree, "shape") else tree


def leaves(tree: Any) -> list[Any]:
    """The arrays of a record, in order."""
    if isinstance(tree, tuple):
        return [leaf for item in tree for leaf in leaves(item)]
    return [tree] if hasattr(tree, "shape") else []


def rebuild(tree: Tree, arrays: Iterable[Any]) -> Tree:
    """A record like `tree` that holds `arrays`."""
    remaining = iter(arrays)
    return tree_map(lambda _: next(remaining), tree)


def skeleton(tree: Tree) -> Tree:
    """The record without its arrays: hashable, and ready for `rebuild`."""
    return tree_map(lambda _: _HOLE, tree)
