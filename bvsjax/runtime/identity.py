"""What tells one job from another, for a checkpoint or among processes."""

import dataclasses
import hashlib
import math

import jax
import numpy as np

from bvsjax.errors import InputError, listed
from bvsjax.kernels._shared.contract import abilities_of
from bvsjax.model.prior.custom import CustomPrior
from bvsjax.model.sparse import SparseColumns
from bvsjax.model.stored import STORED_NAMES, StoredProblem, as_stored
from bvsjax.model.sufficient import MOST_VALUES
from bvsjax.numerics import jax_internals
from bvsjax.numerics.arrays import OPTIONAL

Identity = dict[str, str]  # whatever decides a job's result, by the name that a user knows it by


def of_kernel(kernel: object) -> Identity:
    """Identify a kernel. One of ours is known by its problem and call, never by what it holds."""
    if (source := abilities_of(kernel).source) is None:
        return by_contents(kernel)
    problem, data = StoredProblem.of(source.problem), source.problem.data
    space = jax.tree.map(np.asarray, problem.space)
    custom = space.custom and space.custom.fingerprint(space.required)
    slab = problem.precision, problem.fixed, problem.spike, problem.training
    g_prior = problem.zellner_parameter, problem.zellner
    parts = {
        "kernel": source.call,
        "family": problem.family,
        "data": [data.bordered, data.rows, data.mean, data.scale, problem.observed, problem.widths],
        "prior": [*slab, *g_prior, type(problem.mixture).__name__, problem.mixture],
        "model_prior": [space.log_odds, space.beta, space.size_weights, custom],
        "max_size": space.max_size,
        "heredity": space.needs,
        "noise_prior": [problem.noise_shape, problem.noise_scale],
    }
    return {name: digest(part) for name, part in parts.items()}


def by_contents(kernel: object) -> Identity:
    """Identify a user's kernel by what it holds. Format 1 knew ours in this way too."""
    return {"kernel": digest([structure(stored := as_stored(kernel)), stored])}


def differences(first: Identity, second: Identity) -> list[str]:
    """Return the names on which two identities disagree."""
    return [name for name in first | second if first.get(name) != second.get(name)]


def check_unchanged(checkpoint: object, changed: list[str]) -> None:
    """Refuse a checkpoint whose job differs from this one in the names `changed`."""
    if changed:
        raise InputError(
            f"The checkpoint {checkpoint} is from another run, which differs in "
            f"{listed(changed)}. It has been left as it is. Give another, or delete it."
        )


def structure(tree: object) -> list[object]:
    """Describe what a pytree holds besides its leaves, in the same way in every process."""

    def describe(part: object) -> object:
        if isinstance(part, CustomPrior):
            return part.fingerprint()
        if isinstance(part, tuple | list):
            return [describe(item) for item in part]
        # Any other object might print its address.
        return repr(part) if isinstance(part, str | int | float | None) else type(part).__name__

    def visit(node: jax.tree_util.PyTreeDef) -> list[object]:
        kind, static, children = jax_internals.node_parts(node)
        if dataclasses.is_dataclass(kind):
            optional = sum(field.metadata == OPTIONAL for field in dataclasses.fields(kind))
            while optional and not children[-1].num_leaves:
                children, optional = children[:-1], optional - 1
        # A class keeps the name that it had when it first went into an identity.
        first = kind.__module__.endswith(".first_release")
        name = STORED_NAMES.get(kind, kind.__name__.removeprefix("First" * first))
        return [name, describe(static), *map(visit, children)]

    return visit(jax.tree.structure(tree))


def digest(tree: object, as_dense: bool = False) -> str:
    """Return a fingerprint of the arrays and text in a pytree.

    With `as_dense`, sparse columns have that of their array, unless no fit would take that array.
    """

    def counts_as_dense(part: object) -> bool:
        return as_dense and isinstance(part, SparseColumns) and math.prod(part.shape) <= MOST_VALUES

    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=counts_as_dense):
        array = leaf if isinstance(leaf, SparseColumns) else np.atleast_1d(leaf)
        total.update(f"{array.dtype.str}{array.shape}".encode())
        length = max(2**20 * len(array) // max(math.prod(array.shape), 1), 1)
        for start in range(0, len(array), length):
            total.update(np.asarray(array[start : start + length]).tobytes())
    return total.hexdigest()
