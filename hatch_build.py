"""With QPX_BUILD_KERNELS=1, a wheel holds the general kernels and so needs no compiler."""

import os
import platform
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_BUILD = """
import pathlib, sys
from qpx.cli.precompile import compile_kernels
for line in compile_kernels(every_cpu=True, wheel=pathlib.Path(sys.argv[1])):
    print(line, flush=True)
"""


def _is_wanted() -> bool:
    text = os.environ.get("QPX_BUILD_KERNELS") or "0"
    if text not in ("0", "1"):
        raise ValueError(f"QPX_BUILD_KERNELS must be 0 or 1, got {text!r}.")
    return text == "1"


class KernelsHook(BuildHookInterface):
    _scratch = None

    def dependencies(self):
        """The generator is qpx itself."""
        compiler = self.metadata.core.optional_dependencies["compiler"] * (sys.platform == "win32")
        return [*self.metadata.core.dependencies, *compiler] if _is_wanted() else []

    def initialize(self, version, build_data):
        if version == "editable" or not _is_wanted():
            return
        self._scratch = tempfile.TemporaryDirectory(prefix="qpx-", ignore_cleanup_errors=True)
        built, cache = (Path(self._scratch.name, name) for name in ("built", "cache"))
        built.mkdir()
        path = [self.root, os.path.join(self.root, "backends"), os.environ.get("PYTHONPATH")]
        own = {"PYTHONPATH": os.pathsep.join(filter(None, path)), "QPX_CACHE_DIR": str(cache)}
        subprocess.run(
            [sys.executable, "-B", "-c", _BUILD, built], env=os.environ | own, check=True
        )
        system = sysconfig.get_platform().replace("universal2", platform.machine())
        system = system.replace("-", "_").replace(".", "_")
        # Nothing in it links to Python, so one wheel serves every version.
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
        build_data["force_include"][str(built)] = "qpx_backends/fused/cpu/built"

    def finalize(self, version, build_data, artifact_path):
        if self._scratch is not None:
            self._scratch.cleanup()
