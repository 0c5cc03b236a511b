"""A CVXPY model as matrices that depend on its parameters, with nothing that refers to CVXPY."""

import math
from typing import Any, NamedTuple

from qpx.interfaces.cvxpy.affine import Affine, Function, Product, Sources
from qpx.interfaces.cvxpy.elimination import Form


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    symmetric: bool
    sign: int  # 1 or -1 if it is declared, otherwise 0
    block: int  # of its sources, which are its entries row by row


class Result(NamedTuple):
    """A variable or a dual, as `selection` @ [x; multipliers], row by row."""

    shape: tuple[int, ...]
    selection: Affine


class Model(NamedTuple):
    form: Form
    offset: Affine  # the constant of the form's objective
    parameters: tuple[Parameter, ...]
    variables: tuple[Result, ...]
    duals: tuple[Result, ...]
    sense: float  # -1 if the model maximises
    norm: Affine | None = None  # [a; b] if the model's objective is a √(the form's) + b
    derived: int = 0  # how many blocks of sources after the parameters are the model's own


def to_plain(model: Model) -> dict[str, Any]:
    """The model in built-in types and NumPy arrays, which later releases can go on reading."""
    sources = model.offset.sources

    def plain(part: Any) -> Any:
        if isinstance(part, Affine):
            return part.shape, part.row, part.column, part.source, part.weight
        return part

    def formula(block: int, of: Any) -> tuple[Any, ...]:
        size = len(sources.numbers(block))
        if isinstance(of, Product):
            return size, "product", [plain(of.left), plain(of.right)], of.entrywise
        return size, of.name, [plain(operand) for operand in of.operands], of.shapes

    return {
        "form": {name: plain(part) for name, part in model.form._asdict().items()},
        "offset": plain(model.offset),
        "parameters": [each[:-1] for each in model.parameters],
        "derived": [formula(*each) for each in list(sources.derived.items())[: model.derived]],
        "variables": [(each.shape, plain(each.selection)) for each in model.variables],
        "duals": [(each.shape, plain(each.selection)) for each in model.duals],
        "sense": model.sense,
        "norm": plain(model.norm),
    }


def from_plain(saved: dict[str, Any]) -> Model:
    """The inverse of `to_plain`."""
    sources = Sources()

    def affine(part: Any) -> Any:
        return Affine(sources, *part) if isinstance(part, tuple) else part

    parameters = [Parameter._make((*p, sources.add(math.prod(p[1])))) for p in saved["parameters"]]
    for size, name, parts, details in saved.get("derived", ()):
        operands = tuple(map(affine, parts))
        if name == "product":
            sources.add(size, Product(operands[0], operands[1], entrywise=details))
        else:
            sources.add(size, Function(name, operands, shapes=details))
    return Model(
        Form(**{name: affine(part) for name, part in saved["form"].items()}),
        affine(saved["offset"]),
        tuple(parameters),
        tuple(Result(shape, affine(part)) for shape, part in saved["variables"]),
        tuple(Result(shape, affine(part)) for shape, part in saved["duals"]),
        saved["sense"],
        affine(saved.get("norm")),
        len(sources.derived),
    )
