"""What a kernel declares is what it has, and a user's attributes are read as documented."""

import re
from typing import NamedTuple

import jax
import numpy as np
import pytest

import bvsjax as bvs
from bvsjax.kernels._shared.contract import Abilities, abilities_of
from tests.helpers import ROOT
from tests.kernels.test_contract import KERNELS, OTHERS, guided, problem
from tests.runtime.toys import Flip

METHODS = {
    "reseeds": "reseed",
    "adapts": "adapted",
    "enlarges": "enlarged",
    "adopts": "adopt",
    "refreshes": "refreshed",
    "guided": "guided",
    "slots": "resized",
}
PROBIT = guided(bvs.kernels.oda), {"family": "probit"}


@pytest.mark.parametrize(
    ("build", "options"), [*((build, {}) for build in KERNELS.values()), *OTHERS, PROBIT]
)
def test_a_kernel_declares_just_the_methods_that_it_has(build, options):
    kernel = build(problem(**options))
    declared = {name: bool(getattr(kernel.abilities, name)) for name in METHODS}
    assert declared == {name: hasattr(kernel, method) for name, method in METHODS.items()}


def test_the_attributes_of_a_users_kernel_are_its_declaration():
    class Able(Flip):
        step_seconds, chains_last, num_rows, width, least_warmup = 0.1, False, 7, 3, 0
        reseed = adapted = enlarged = adopt = refreshed = print
        abilities = "something else of the user's"

    assert abilities_of(Flip(0.1, 0.3)) == Abilities()
    assert abilities_of(Able(0.1, 0.3)) == Abilities(
        step_seconds=0.1,
        chains_last=False,
        num_rows=7,
        width=3,
        least_warmup=0,
        independent=True,
        **dict.fromkeys(["reseeds", "adapts", "enlarges", "adopts", "refreshes"], True),
    )


def test_a_fault_in_a_declaration_is_not_hidden():
    class Faulty(Flip):
        abilities = property(lambda self: self.misspelt)

    with pytest.raises(AttributeError, match="misspelt"):
        abilities_of(Faulty(0.1, 0.3))


def test_a_users_attribute_may_be_a_leaf_of_the_kernel():
    class Timed(NamedTuple):
        flip: Flip
        step_seconds: float

        def init(self, key):
            return self.flip.init(key)

        def step(self, key, state):
            return self.flip.step(key, state)

    run = bvs.run_chains(jax.random.key(0), Timed(Flip(0.1, 0.3), 1e-6))
    assert np.all(np.abs(run.inclusion - 0.25) < 5 * run.inclusion_se)


def test_nothing_else_probes_a_kernel():
    probe, files = (
        re.compile(r"(get|has)attr\((self\.)?_?(kernel|inner),"),
        ROOT.glob("bvsjax/**/*.py"),
    )
    probing = [file.name for file in files if probe.search(file.read_text(encoding="utf-8"))]
    assert probing == ["contract.py"]
