"""Choose between forms of a sampler by what a step of each would cost on an accelerator.

That is read from the text of its compiled program. A step is the body of the program's costliest
outer loop. It **launches** kernels and copies, and makes the host **wait** at each branch and at
each test of a loop whose length is not known. Such a loop is counted as one turn.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from bvsjax.kernels import Kernel
from bvsjax.runtime.chains import block
from bvsjax.runtime.chains.ensemble import USUAL_CHAINS
from bvsjax.runtime.chains.programs import Like, Programs

# An H100 takes about these seconds to launch and to wait, and these bytes and operations a second.
_LAUNCH, _WAIT, _BANDWIDTH, _ARITHMETIC = 3e-6, 1e-5, 2.7e12, 1.3e13
_TPU_CYCLES = 1.5e9
_NAMING = {"parameter", "tuple", "get-tuple-element", "bitcast", "constant"}
_FREE = _NAMING | {"copy-done", "async-done"}
_SLICES = {"slice", "dynamic-slice", "gather"}
_MOVES = _FREE | _SLICES | {"broadcast", "reshape", "transpose", "iota", "concatenate", "pad"}
_HEADER = re.compile(r"(ENTRY )?%?([\w.\-]+) \(.*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w\-]*)\(([^)]*)\)(.*)")


class Form(NamedTuple):
    kernel: Kernel
    worth: float = 1.0  # of one step, against the other forms'


def quickest(forms: Sequence[Form], devices: list[jax.Device], num_chains: int | None) -> int:
    """Return the index of the form that is projected to be best, or of the first in a tie."""
    total = num_chains or USUAL_CHAINS[False]
    mesh, count = Mesh(np.array(devices[:1]), (block.AXIS,)), -(-total // len(devices))

    def seconds(form: Form) -> float:
        programs = Programs(form.kernel, Like.of(form.kernel), mesh, False, total, count)
        try:
            return step_cost(programs.advance().compile().as_text() or "").seconds / form.worth
        except (jax.errors.JaxRuntimeError, LookupError, ValueError):  # too large, or unreadable
            return np.inf

    return int(np.argmin([seconds(form) for form in forms])) if len(forms) > 1 else 0


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0
    bytes: float = 0.0  # to and from the device's memory
    seconds: float = 0.0

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


class _Line(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    rest: str


def step_cost(text: str) -> Cost:
    """Return the cost of one turn of the costliest outer loop."""
    program = Program(text)
    loops = [line for line in program.parts["ENTRY"].values() if line.operation == "while"]
    return max(program.cost(_called(loop, "body")) for loop in loops)


class Program:
    """This reads the text of a compiled program, and works out what its parts cost."""

    def __init__(self, text: str) -> None:
        self.parts: dict[str, dict[str, _Line]] = {}
        lines: dict[str, _Line] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                lines = self.parts["ENTRY" if header[1] else header[2]] = {}
            elif found := _LINE.match(line):
                name, shape, operation, operands, rest = found.groups()
                names = re.findall(r"%([\w.\-]+)", operands) or [operands]
                lines[name] = _Line(name, shape, operation, names, rest)

    def cost(self, name: str) -> Cost:
        total = Cost()
        for line in self.parts[name].values():
            called = [n for n in re.findall(r"%([\w.\-]+)", line.rest) if n in self.parts]
            if line.operation == "while":
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', line.rest)
                body = self.cost(_called(line, "body"))
                unknown = Cost(1, 1, body.bytes, body.seconds + _WAIT)
                total = total.plus(body, int(turns[1])) if turns else total.plus(unknown)
            elif line.operation in ("conditional", "call"):
                total = total.plus(max(map(self.cost, called)))
                total = total.plus(Cost(0, 1, 0, _WAIT), line.operation == "conditional")
            elif line.operation not in _FREE:
                total = total.plus(self._launch(line, self.parts[name]))
        return total

    def _launch(self, line: _Line, around: dict[str, _Line]) -> Cost:
        inner = self.parts[_called(line, "calls")] if line.operation == "fusion" else {}
        moved, operations = _bytes(line.shape), 0.0
        sizes = [_bytes(around[name].shape) if name in around else 0 for name in line.operands]
        if not inner:
            moved += moved if line.operation in _SLICES else sum(sizes)
        for part in inner.values():
            operations += (part.operation not in _MOVES) * _bytes(part.shape, count=True)
            if part.operation == "dynamic-update-slice":  # which leaves the rest where it lies
                moved -= _bytes(part.shape) - _bytes(inner[part.operands[1]].shape)
                operations -= _bytes(part.shape, count=True)
            elif part.operation == "parameter":
                moved += min(_read(part.name, inner), sizes[int(part.operands[0])])
        seconds = max(_LAUNCH, moved / _BANDWIDTH, operations / _ARITHMETIC)
        if cycles := re.search(r'estimated_cycles":"?(\d+)', line.rest):
            seconds = int(cycles[1]) / _TPU_CYCLES
        return Cost(1, 0, max(moved, 0), seconds)


def _read(name: str, lines: dict[str, _Line]) -> float:
    """Return the most bytes of a value that a fusion's other lines could read."""
    total = 0.0
    for line in (line for line in lines.values() if name in line.operands):
        if line.operation == "bitcast":
            total += _read(line.name, lines)
        elif line.operands[0] == name and line.operation in (*_SLICES, "dynamic-update-slice"):
            total += _bytes(line.shape) * (line.operation in _SLICES)
        else:
            return math.inf
    return total


def _called(line: _Line, role: str) -> str:
    return re.findall(rf"{role}=%([\w.\-]+)", line.rest)[0]


def _bytes(shape: str, count: bool = False) -> float:
    """Return the bytes of the arrays in a printed shape, or with `count` their elements."""
    total = 0
    for bits, sides in re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", shape):
        each = 1 if count else max(int(bits or 8) // 8, 1)
        total += each * math.prod(int(side) for side in sides.split(",") if side)
    return total
