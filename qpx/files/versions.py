"""The versions of the formats that qpx writes, and what the second adds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpx.inputs import Sparse

VERSION_KEY = "format_version"
VERSION = 1
SPARSE_VERSION = 2  # of npz and JSON files that hold a sparse matrix
SPARSE_FIELDS = ("values", "rows", "columns", "shape")


def check_version(version: Any) -> None:
    """Refuse a format that a later release wrote."""
    if str(version).removesuffix(".0") not in map(str, [VERSION, SPARSE_VERSION]):
        raise ValueError(
            f"Its {VERSION_KEY} is {version!s:.40}, and this release reads {VERSION} and "
            f"{SPARSE_VERSION}. Upgrade qpx-solver."
        )


def version_for(parts: Mapping[str, Any]) -> int:
    """The oldest format that holds these parts, so that older releases read what they can."""
    return SPARSE_VERSION if any(isinstance(part, Sparse) for part in parts.values()) else VERSION


def sparse_fields(matrix: Sparse) -> dict[str, Any]:
    """The arrays that stand for a sparse matrix in npz and JSON."""
    arrays = matrix.values, matrix.rows, matrix.columns, np.array(matrix.shape[-2:])
    return dict(zip(SPARSE_FIELDS, arrays, strict=True))
