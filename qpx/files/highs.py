"""MPS, QPS and LP files, parsed by HiGHS."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from qpx import inputs
from qpx.files import model, mps_tidy, storage
from qpx.files.model import INFINITE, Model

_OPTIONS = {
    "log_to_console": False,
    "infinite_bound": INFINITE,
    "infinite_cost": np.inf,
    "large_matrix_value": np.inf,
    "small_matrix_value": mps_tidy.SMALLEST,
}
_MOST_SHOWN = 5


def read_mps(file: IO[bytes]) -> Model:
    """Fixed or free format, with or without a quadratic objective."""
    tidied = mps_tidy.tidy(storage.read_text(file))
    return _model(*_parse(tidied.text, ".mps"), tidied)


def read_lp(file: IO[bytes]) -> Model:
    """CPLEX's LP format."""
    parsed, remarks = _parse(storage.read_text(file), ".lp")
    for remark in remarks:
        if "constant" in remark:
            raise ValueError(f"{remark.replace('is ignored', 'is not allowed')} Move it right.")
    return _model(parsed, remarks, mps_tidy.Tidied("", {}, {}, []))


def _parse(text: str, ending: str) -> tuple[Any, list[str]]:
    """HiGHS's model, and what it ignored. It reads only files, and gives reasons only in a log."""
    import highspy  # slow to import

    highs = highspy.Highs()
    with TemporaryDirectory() as folder:
        source, log = Path(folder, f"problem{ending}"), Path(folder, "log")
        source.write_bytes(text.encode())
        for name, value in (_OPTIONS | {"log_file": str(log)}).items():
            highs.setOptionValue(name, value)
        status = highs.readModel(str(source))
        highs.setOptionValue("log_file", "")
        said = log.read_text("utf-8", "replace").replace(str(source), "the file")
    if status == highspy.HighsStatus.kError:
        reason = next(iter(_messages(said, "ERROR")), "HiGHS cannot parse it.")
        if "found end of file" in reason:
            reason = f"The file is cut off. {reason}"
        elif re.search(r"\d,\d", reason):
            reason += " Use a decimal point, not a decimal comma."
        raise ValueError(reason)
    ignored = [message for message in _messages(said, "WARNING") if "ignored" in message]
    return highs.getModel(), ignored


def _messages(log: str, level: str) -> list[str]:
    """The log's entries of one level, each on one line with the source that it quotes."""
    entry = rf"^{level}: +(.*)(?:\n *--> .*\n *\|\n *(\d+) \|(.*))?"
    return [
        mps_tidy.restored(
            f"Line {line} ({source.strip():.60}): {reason}." if line else f"{reason}."
        )
        for reason, line, source in re.findall(entry, log, flags=re.MULTILINE)
    ]


def _model(parsed: Any, remarks: list[str], tidied: mps_tidy.Tidied) -> Model:
    lp, hessian = parsed.lp_, parsed.hessian_
    n, m = lp.num_col_, lp.num_row_
    if n == 0:
        raise ValueError("It has no variables.")
    inputs.check_size(n, m)
    variables = [mps_tidy.restored(name) for name in lp.col_names_]
    # HiGHS numbers the rows of an LP file that have no name from 0.
    row_names = [
        f"row {i + 1}" if name.startswith("HiGHS_R") else mps_tidy.restored(name)
        for i, name in enumerate(lp.row_names_)
    ]
    _refuse_integers(variables, lp.integrality_)
    rows, P = _dense(lp.a_matrix_, m, n), _dense(hessian, n, n)  # P is a lower triangle so far
    column, row = ({name: i for i, name in enumerate(names)} for names in (variables, row_names))
    for (i, j), value in tidied.tiny_in_rows.items():
        rows[row[i], column[j]] = value
    for (i, j), value in tidied.tiny_in_P.items():
        P[max(column[i], column[j]), min(column[i], column[j])] = value
    P += np.tril(P, -1).T
    maximise = lp.sense_.name == "kMaximize"
    objective = {"P": P, "q": np.array(lp.col_cost_), "offset": np.array(lp.offset_)}
    parts = {name: 0.0 - part if maximise else part for name, part in objective.items()}
    if not lp.offset_:
        del parts["offset"]
    blocks, equal = model.split_rows(rows, np.array(lp.row_lower_), np.array(lp.row_upper_))
    bounds = model.finite_limits(lb=np.array(lp.col_lower_), ub=np.array(lp.col_upper_))
    return Model(
        model.build_problem(parts | blocks | bounds),
        maximise,
        tuple(variables),
        tuple(name for name, is_equal in zip(row_names, equal, strict=True) if not is_equal),
        tuple(name for name, is_equal in zip(row_names, equal, strict=True) if is_equal),
        tuple((tidied.remarks + remarks)[:_MOST_SHOWN]),
    )


def _refuse_integers(variables: list[str], kinds: list[Any]) -> None:
    pairs = zip(variables, kinds, strict=False)  # there are no kinds if all are continuous
    if names := [name for name, kind in pairs if kind.name != "kContinuous"]:
        more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
        raise ValueError(
            "Integer, binary and semi-continuous variables are not supported: "
            f"{', '.join(names[:_MOST_SHOWN])}{more}. Use a mixed-integer solver."
        )


def _dense(matrix: Any, rows: int, columns: int) -> Any:
    """From compressed columns."""
    counts = np.diff(matrix.start_)
    dense, entries = np.zeros((rows, columns)), counts.sum()
    if entries:
        columns_of = np.repeat(np.arange(len(counts)), counts)
        dense[matrix.index_[:entries], columns_of] = matrix.value_[:entries]
    return dense
