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
    found = []
    for item in tree if isinstance(tree, tuple) else (tree,):
        if item is None:
            continue
        if isinstance(item, tuple):
            found += leaves(item)
        elif hasattr(item, "shape"):
            found.append(item)
    return found


def rebuild(tree: Tree, arrays: Iterable[Any]) -> Tree:
    """A record like `tree` that holds `arrays`."""
    remaining = iter(arrays)
    return tree_map(lambda _: next(remaining), tree)


def builder(tree: Tree, hole: type) -> Callable[[list[Any]], Tree]:
    """`rebuild` for many calls, with the walk done once. Only leaves of type `hole` are filled."""
    count, fixed = sum(isinstance(leaf, hole) for leaf in leaves(tree)), []
    records: list[tuple[type, list[int]]] = []
    arrays = iter(range(count))

    def position(item: Any) -> int:
        """Where `item` will stand in: the arrays, the static items, then records from the end."""
        if isinstance(item, tuple):
            records.append((type(item), [position(part) for part in item]))
            return -len(records)
        if isinstance(item, hole):
            return next(arrays)
        fixed.append(item)
        return count + len(fixed) - 1

    root = position(tree)

    def build(arrays: list[Any]) -> Tree:
        pool = arrays + fixed + [None] * len(records)
        for number, (kind, positions) in enumerate(records, 1):
            pool[-number] = tuple.__new__(kind, map(pool.__getitem__, positions))
        return pool[root]

    return build


def skeleton(tree: Tree) -> Tree:
    """The record without its arrays: hashable, and ready for `rebuild`."""
    return tree_map(lambda _: _HOLE, tree)
