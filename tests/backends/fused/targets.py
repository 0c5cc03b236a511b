"""Other compilers and systems: build a program's kernels for one, and run them from driver.c."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from qpx_backends.fused.cpu import compiler
from qpx_backends.fused.headers import header
from qpx_backends.fused.render.cpu import cpu_source
from qpx_backends.fused.signature import Signature
from qpx_backends.program import batch_shape
from qpx_backends.tree import leaves, rebuild

THREADS = 3
_ZIGLANG = find_spec("ziglang")
ZIG = str(Path(_ZIGLANG.origin).with_name("zig")) if _ZIGLANG else "zig (the extra 'compiler')"
_WINE = {"WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe="}  # bare
_QEMU = ("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu")


@dataclass(frozen=True)
class Target:
    compiler: tuple[str, ...]
    runner: tuple[str, ...] = ()
    vector_bytes: int = 16
    suffix: str = ".so"

    def require(self):
        for tool in (self.compiler[0], *self.runner[:1]):
            if not shutil.which(tool):
                pytest.skip(f"{tool} is not installed")

    def build(self, source, folder, name):
        """A library, with the trailer that it has in the cache."""
        built, entry = folder / f"{name}{self.suffix}", folder / "cache" / f"{name}{self.suffix}"
        compiler.build(compiler.with_portable_flags(self.compiler), source, built)
        compiler.disk.save(built.read_bytes(), entry)
        return entry

    def build_driver(self, folder):
        source, driver = folder / "driver.c", folder / "driver.exe"
        text = header("cpu/call.h") + Path(__file__).with_name("driver.c").read_text()
        if self.suffix != ".dll":
            source.write_text(text)
            subprocess.run([*self.compiler, "-O1", "-w", source, "-o", driver, "-ldl"], check=True)
            return driver
        source.write_text(text + header("cpu/windows.c"))
        unit, libraries = folder / "driver.o", ["-lucrtbase", "-lkernel32"]
        subprocess.run([*self.compiler, "-O1", "-w", "-c", source, "-o", unit], check=True)
        link = ["-s", "-nostdlib", "-Wl,--entry=mainCRTStartup", "-Wl,--subsystem,console"]
        subprocess.run([*self.compiler, unit, *link, *libraries, "-o", driver], check=True)
        return driver


TARGETS = {
    "aarch64-gcc": Target(("aarch64-linux-gnu-gcc",), _QEMU),
    "native-clang": Target((ZIG, "cc", "-march=native"), (), compiler.vector_bytes()),
    "windows": Target(
        (ZIG, "cc", "-target", "native-windows-gnu", "-march=native"),
        ("wine",),
        compiler.vector_bytes(),
        ".dll",
    ),
}
APPLE = Target((ZIG, "cc", "-target", "aarch64-macos", "-mcpu=apple_m1"))


class Machine:
    """A target with its driver and its pool, in a folder."""

    def __init__(self, target, folder):
        self.target, self.folder, self.kernels = target, folder, {}
        self.driver = target.build_driver(folder)
        self.pool = target.build(header("cpu/pool.c"), folder, "pool")
        self.environment = os.environ | _WINE | {"WINEPREFIX": str(folder / "wine")}

    def close(self):
        if (self.folder / "wine").exists():  # this prefix's server outlives its programs
            subprocess.run(["wineserver", "-k"], env=self.environment)
            shutil.rmtree(self.folder / "wine", ignore_errors=True)

    def _kernel(self, recipe, stage):
        if (recipe, stage) not in self.kernels:
            source = cpu_source(recipe, stage, self.target.vector_bytes)
            name = f"kernel{len(self.kernels)}"
            self.kernels[recipe, stage] = self.target.build(source, self.folder, name)
        return self.kernels[recipe, stage]

    def run(self, program, inputs, rank, *, any_shape):
        """The program's outputs."""
        arrays, batch = [np.array(x, order="C") for x in leaves(inputs)], batch_shape(inputs, rank)
        signature = Signature.of(program, inputs, rank, arrays[0].dtype.name)
        recipe = signature.recipe(any_shape=any_shape, within=signature.single)
        layout = program.layout(signature.inputs)
        dtypes = {"real": arrays[0].dtype, "int": np.int32, "bool": bool}
        outputs = [np.zeros(batch + own.shape, dtypes[own.kind]) for own in leaves(layout)]
        strides = [x.strides[k] * (x.shape[k] > 1) for x in arrays for k in range(rank)]
        head = [np.prod(batch, dtype=np.int64), np.array([rank, *batch, *strides], np.int64)]
        blocks = [*head, signature.parameters, *arrays, *outputs]
        call, result = self.folder / "call", self.folder / "result"
        call.write_bytes(b"".join(np.int64(x.nbytes).tobytes() + x.tobytes() for x in blocks))

        stages = [self._kernel(recipe, stage) for stage in range(len(program.stages))]
        files = [os.path.relpath(file, self.folder) for file in (call, result, self.pool, *stages)]
        with (self.folder / "said").open("w+") as said:  # Wine's services would hold a pipe open
            done = subprocess.run(
                [*self.target.runner, self.driver, str(THREADS), *files],
                cwd=self.folder, env=self.environment, stdout=said, timeout=600,
            )  # fmt: skip
        report = (self.folder / "said").read_text()
        assert done.returncode == 0, report
        self.stages_run, threads = map(int, report.split())
        assert threads == THREADS

        stored, ends = result.read_bytes(), np.cumsum([8 + x.nbytes for x in blocks])
        found = [
            np.frombuffer(stored[end - x.nbytes : end], x.dtype).reshape(x.shape)
            for x, end in zip(blocks, ends, strict=True)
        ]
        return rebuild(layout, found[-len(outputs) :])
