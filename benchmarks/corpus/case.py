"""A case: one model, in one formulation, storage and dtype."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from functools import lru_cache
from itertools import product
from typing import NamedTuple
from zlib import crc32

import numpy as np
import scipy.sparse as sp

from .cache import cached
from .formulations import FORMULATIONS, Emitted, Formulation, Parts, emit
from .kinds import KINDS

SIZES = (10, 100, 1000)
STORAGES = ("dense", "sparse")
DTYPES = ("float64", "float32")
LARGEST_DENSE = 700  # variables plus rows


class Model(NamedTuple):
    kind: str
    size: int
    seed: int

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.size, crc32(self.kind.encode())])

    @property
    def label(self) -> str:
        return f"{self.kind}-{self.size}-{self.seed}"

    @property
    def sources(self) -> tuple[str, ...]:
        return f"kinds/{KINDS[self.kind].field}.py", "kinds/data.py", "formulations.py", "case.py"


@lru_cache(maxsize=4)
def emitted(model: Model) -> Emitted:
    def make() -> Emitted:
        return emit(KINDS[model.kind].model(model.rng(), model.size))

    return cached(Emitted, model.label, model.sources, make)


@lru_cache(maxsize=8)
def formulated(model: Model, formulation: str) -> Formulation | None:
    return FORMULATIONS[formulation](emitted(model))


class Case(NamedTuple):
    kind: str
    size: int
    formulation: str = "emitted"
    storage: str = "sparse"
    dtype: str = "float64"
    seed: int = 0

    def __str__(self) -> str:
        return " ".join(map(str, self[:5])) + f" seed {self.seed}" * bool(self.seed)

    @property
    def model(self) -> Model:
        return Model(self.kind, self.size, self.seed)

    @property
    def sparse(self) -> bool:
        return self.storage == "sparse"

    @property
    def parts(self) -> Parts:
        """The keywords of `qpx.Problem`, in this case's storage and dtype."""
        form = formulated(self.model, self.formulation)
        if form is None:
            raise ValueError(f"{self.kind} has no formulation {self.formulation!r}")
        parts = {k: v if v is None else v.astype(self.dtype) for k, v in form.parts.items()}
        return {
            k: v.toarray() if sp.issparse(v) and not self.sparse else v for k, v in parts.items()
        }


def cases(
    kinds: Sequence[str] = ("*",),
    sizes: Sequence[int] = SIZES,
    formulations: Sequence[str] = tuple(FORMULATIONS),
    storages: Sequence[str] = STORAGES,
    dtypes: Sequence[str] = DTYPES,
    seeds: Sequence[int] = (0,),
    held_out: bool = False,
) -> Iterator[Case]:
    """The tuning part, or else the held-out one. `kinds` are patterns for a kind or a field."""
    part = [kind for kind in KINDS.values() if kind.held_out == held_out]
    matches = [[k.name for k in part if fnmatch(k.name, p) or k.field == p] for p in kinds]
    for pattern, names in zip(kinds, matches, strict=True):
        if not names:
            raise ValueError(f"no {'held-out' if held_out else 'tuning'} kind matches {pattern!r}")
    names = dict.fromkeys(name for names in matches for name in names)
    for name, size, seed, formulation in product(names, sizes, seeds, formulations):
        form = formulated(Model(name, size, seed), formulation)
        if form is None:
            continue
        small = sum(len(form.parts.get(part, ())) for part in "qbh") <= LARGEST_DENSE
        for storage, dtype in product(storages, dtypes):
            if small or storage == "sparse":
                yield Case(name, size, formulation, storage, dtype, seed)
