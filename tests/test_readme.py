"""The README, followed as a new user would: in an environment that has only what it installs."""

import os
import re
import shutil
import subprocess
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.skipif("CI" not in os.environ, reason="it downloads packages; set CI=true to run it")
def test_each_example_runs_after_the_commands_above_it(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "build", "__pycache__"))
    venv.create(tmp_path / "venv", with_pip=True)
    (scripts,) = (path.parent for path in tmp_path.glob("venv/*/activate"))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "PIP_COMPILE": "false"}

    def run(shell_line, folder):
        done = subprocess.run(
            ["bash", "-c", shell_line],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stderr[-3000:]

    text = (ROOT / "README.md").read_text(encoding="utf-8")
    commands, *examples = re.findall(
        r"^```(?:sh|python)\n(.*?)^```", text, re.DOTALL | re.MULTILINE
    )
    install, _ = commands.splitlines()  # the second runs these tests
    run(install, clone)
    assert len(examples) == 3
    (tmp_path / "examples.py").write_text("\n".join(examples), encoding="utf-8")
    run("python examples.py", tmp_path)  # outside the clone, so with what was installed
