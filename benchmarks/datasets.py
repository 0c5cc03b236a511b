"""The public problem sets, read in place from ../shared/data."""

from pathlib import Path

import numpy as np

import qpx

ROOT = Path(__file__).resolve().parents[2] / "shared" / "data"
IK = ("arm_ur10", "humanoid_draco3", "mobile_stretch")
MPC = ("LIPMWALK", "WHLIPBAL")


def _arrays(path):
    """The parts in a file. An absent one is a pickled None, which NumPy refuses to load."""
    parts = {}
    with np.load(path) as file:
        for name in {"P", "q", "G", "h", "A", "b", "lb", "ub"} & set(file.files):
            try:
                parts[name] = file[name]
            except ValueError:
                continue
    return parts


def real_batch(name):
    """One of IK, MPC or "QUADCMPC", with every member's matrices stored separately."""
    if name in IK:
        return qpx.Problem(**_arrays(ROOT / "ik" / f"{name}.npz"))
    files = sorted(
        (ROOT / "mpc").glob(f"{name}*.npz"), key=lambda file: int(file.stem[len(name) :])
    )
    members = [_arrays(file) for file in files]
    return qpx.Problem(**{part: np.stack([each[part] for each in members]) for part in members[0]})
