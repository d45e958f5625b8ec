import jax
import numpy as np
import pytest

import bvsjax as bvs
from bvsjax import priors
from tests.helpers import fit_oda, run_python, small_table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_chain": 4}, "Unknown option 'num_chain'. Did you mean 'num_chains'"),
        ({"standardise": False}, "Did you mean 'standardize'"),
        ({"method": "ODA"}, "Did you mean 'oda'"),
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"missing": "rise"}, "Did you mean 'raise'"),
        ({"dtype": "float16"}, "Unknown dtype"),
        ({"always": "aa"}, "Unknown term 'aa'. Did you mean 'a'"),
        ({"always": [9]}, "position must be between 0 and 3"),
        ({"weights": "ww"}, "Unknown column 'ww'"),
        ({"weights": np.arange(40.0) - 1}, r"weights is negative \(-1\) in row 0"),
        ({"weights": np.zeros(40)}, "Too few rows"),
        ({"offset": np.ones(3)}, "offset has 3 values"),
        ({"offset": np.full(40, np.inf)}, "offset is infinite"),
        ({"offset": "y"}, "less its offset is constant"),
        ({"standardize": "no"}, "must be True or False"),
        ({"num_chains": 0}, "num_chains must be between 1"),
        ({"num_samples": 1.5}, "num_samples must be a whole number"),
        ({"num_warmup": -1}, "num_warmup must be between 0"),
        ({"tolerance": 0}, "tolerance must be above 0"),
        ({"max_time": -1}, "max_time must be positive"),
        ({"seed": -1}, "seed must be between"),
        ({"devices": 999}, "devices must be between"),
        ({"devices": "gpu"}, "devices must be a count"),
        ({"prior": priors.Bernoulli()}, "prior must be a prior on coefficients"),
        ({"prior": priors.Cauchy}, "prior must be a prior on coefficients"),
        ({"model_prior": 0.5}, "model_prior must be a prior on models"),
        ({"noise_prior": priors.Normal()}, "noise_prior must be"),
        ({"prior": priors.Normal(1e300)}, "differ too much in scale"),
        ({"model_prior": priors.Bernoulli([0.5] * 3)}, "3 probabilities, but the design has 4"),
        ({"model_prior": priors.Bernoulli({"a": 0.5})}, "no probability for 'b', 'c', 'd'"),
        ({"model_prior": priors.Bernoulli({"aa": 0.5})}, "Did you mean 'a'"),
        ({"model_prior": priors.Bernoulli([0, 1, 1, 1]), "always": "a"}, "probability 0"),
        ({"model_prior": priors.BetaBinomial(expected_size=4)}, "only 4 free terms"),
        ({"max_size": -1}, "max_size must be between 0"),
        ({"heredity": "strong"}, "heredity must be True or False"),
        (
            {"prior": priors.BIC(), "noise_prior": priors.InverseGamma(1, 1)},
            "no prior on the noise",
        ),
        ({"model_prior": priors.SizeWeights([1, 1])}, "one for each size from 0 to 4"),
        ({"model_prior": priors.SizeWeights([0, 0, 1]), "max_size": 1}, "leave no size"),
        ({"model_prior": priors.Custom(lambda m: -np.inf)}, "No model is possible"),
        ({"model_prior": priors.Custom(lambda m: m * 1.0)}, "return one number"),
        ({"model_prior": priors.Custom(lambda m: m["a"])}, "log_prob failed for the model"),
        ({"model_prior": priors.Custom(lambda m: np.nan)}, "log_prob is nan"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_option_is_named(table, options, message):
    with pytest.raises(bvs.InputError, match=message):
        bvs.fit("y ~ .", data=table, **options)


def test_a_bad_method_option_is_named():
    with pytest.raises(bvs.InputError, match="Did you mean 'collapsed'"):
        bvs.ODA(form="colapsed")


@pytest.mark.parametrize("method", ["oda", "exact"])
def test_one_seed_gives_one_result(table, method):
    seeds = (5, 5, 2**40 + 5)
    first, again, other = (bvs.fit("y ~ .", data=table, method=method, seed=s) for s in seeds)
    assert first.method == method
    assert first.coef.equals(again.coef)
    assert not first.coef.equals(other.coef)


def test_a_run_out_of_time_is_marked_as_cut_short(table):
    with pytest.warns(bvs.ConvergenceWarning, match="cut short by max_time"):
        post = fit_oda("y ~ .", data=table, max_time=1e-9)
    assert post.diagnostics.cut_short
    assert "cut short" in post.summary()


CUSTOM = {"model_prior": priors.Custom(lambda model: -1.0 * model.sum())}
NOISY = {"prior": priors.Normal(0.5), "noise_prior": priors.InverseGamma(1, 1)}


@pytest.mark.parametrize(
    ("same", "changed"),
    [
        ({"method": "oda"}, NOISY),
        ({"method": "informed"} | CUSTOM, NOISY),
        ({"prior": priors.FixedNormal(1)}, {"model_prior": priors.Bernoulli(0.3), "max_size": 3}),
    ],
)
@pytest.mark.usefixtures("compiled_jumps")
def test_a_second_fit_of_the_same_shape_compiles_nothing(caplog, same, changed):
    jax.clear_caches()
    with jax.log_compiles():
        bvs.fit("y ~ .", data=small_table(), **same)
        assert all(word in caplog.text for word in ("XLA compilation", "tracing", "advance"))
        caplog.clear()
        rows = 40 if "prior" in same else 90  # only FixedNormal's samplers keep the rows
        bvs.fit("y ~ .", data=small_table(rows, 3), seed=9, num_samples=999, **same, **changed)
    assert "XLA compilation" not in caplog.text
    # A custom prior itself is traced again, to see whether it has changed.
    assert ("advance" if "model_prior" in same else "tracing") not in caplog.text


@pytest.mark.parametrize("hoisted", ["0", pytest.param("1", marks=pytest.mark.slow)])
def test_a_custom_prior_that_reads_a_changed_variable_is_compiled_again(hoisted):
    program = """
import numpy as np
from bvsjax.model.prior.custom import CustomPrior
log_prob = lambda model: (model * weights).sum()
for value in (1.0, 2.0):
    weights = np.full(100, value)
    print(*CustomPrior(log_prob, 100)(np.ones((1, 100), bool), np.ones(1, bool)))
"""
    output = run_python("-c", program, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS=hoisted)
    assert output.split() == ["100.0", "200.0"]


def test_the_library_is_a_good_guest():
    program = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import bvsjax as bvs
assert not xla_bridge.backends_are_initialized()
assert not {"numpyro", "matplotlib", "arviz"} & set(sys.modules)
bvs.fit("y ~ .", data=bvs.datasets.load("hald"), method="oda")
print([name for name in before if jax.config.values[name] != before[name]], jax.numpy.ones(1).dtype)
"""
    assert run_python("-c", program).strip() == "[] float32"


def test_a_checkpoint_knows_the_names_that_a_prior_goes_by(table, tmp_path):
    prior = bvs.priors.Bernoulli({"a": 0.5, "b": 0.9, "c": 0.1, "d": 0.5})
    options = {"model_prior": prior, "checkpoint": tmp_path / "kept"}
    bvs.fit("y ~ .", data=table, **options)
    with pytest.raises(bvs.InputError, match="differs in 'names'"):
        bvs.fit("y ~ .", data=table.rename(columns={"b": "c", "c": "b"}), **options)
