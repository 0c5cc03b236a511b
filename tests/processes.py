"""Run a script in a Python process of its own, where nothing has been imported or compiled."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def start(script, *arguments, **environment):
    path = os.pathsep.join(map(str, [ROOT, ROOT / "backends"]))
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path} | {k: str(v) for k, v in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Its output, if it ended well."""
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return output


def run(script, *arguments, **environment):
    return finish(start(script, *arguments, **environment))
