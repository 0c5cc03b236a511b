"""The judge."""

from typing import NamedTuple

from .case import Case
from .kinds import KINDS
from .peers import INFEASIBLE, SOLVED, UNBOUNDED, Result

OUTCOMES = ("right", "undecided", "wrong status")


class Verdict(NamedTuple):
    outcome: str
    error: float = 0.0
    detail: str = ""


def judge(case: Case, result: Result) -> Verdict:
    """The status alone, against the one that the kind was built to have."""
    claim = (KINDS[case.kind].model.__doc__ or "").partition(":")[0]
    status = {"Infeasible": INFEASIBLE, "Unbounded": UNBOUNDED}.get(claim, SOLVED)
    if result.status not in (SOLVED, INFEASIBLE, UNBOUNDED, "NONCONVEX"):
        return Verdict("undecided")
    return Verdict("right" if result.status == status else "wrong status")
