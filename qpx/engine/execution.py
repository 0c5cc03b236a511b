"""From placed data to a `Solution`: the program, with the derivative rule wrapped around it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from qpx.engine.multistart import best_of_starts
from qpx.engine.stages import Inputs, SolveProgram
from qpx.inputs.data import Data, Guess
from qpx.optimality.curvature import InverseRoot
from qpx.solution import Solution
from qpx_backends import Backend, Mode
from qpx_backends.derivative import nothing

if TYPE_CHECKING:
    from qpx.derivatives.rule import Rule


@dataclass(frozen=True)
class Execution:
    """Everything static about a solve. Equal executions share their traces and kernels."""

    backend: Backend
    program: SolveProgram
    mode: Mode
    starts: int | None
    seed: int
    smoothing: float

    def __call__(self, inputs: Inputs) -> Solution:
        return self.backend.differentiable(self, inputs)

    def evaluate(self, inputs: Inputs) -> Solution:
        if self.starts is None:
            return self._run(*inputs)
        return best_of_starts(
            self.backend, self._run, inputs.data, inputs.guess, self.starts, self.seed
        )

    def push(self, inputs: Inputs, solution: Solution, tangents: Inputs) -> Solution:
        return self._rule().push(inputs.data, solution, tangents.data)

    def pull(
        self, inputs: Inputs, solution: Solution, cotangents: Solution, wanted: Inputs
    ) -> Inputs:
        gradients = self._rule().pull(inputs.data, solution, cotangents, wanted.data)
        return nothing(inputs)._replace(data=gradients)

    def _rule(self) -> "Rule":
        from qpx.derivatives.rule import Rule  # that package needs this module

        return Rule(self.backend, self.mode, self.smoothing)

    def _run(self, data: Data, guess: Guess | None, root: InverseRoot | None = None) -> Solution:
        inputs = Inputs(data, guess, root)
        return self.backend.run(self.program, inputs, data.rank, self.mode).solution
