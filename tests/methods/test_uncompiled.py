"""The jump sampler's two forms in NumPy: that each is right, and how one hands over to the next."""

import functools
import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import bvsjax as bvs
from benchmarks import blocks, catalogue, quadrature, trust
from benchmarks.blocks import Shape
from benchmarks.quadrature import Slab
from bvsjax.kernels._jump.columnwise import redrawing
from bvsjax.kernels._jump.columnwise.kernel import ColumnwiseKernel
from bvsjax.kernels._jump.independent import surrogate
from bvsjax.kernels._jump.independent.kernel import IndependentKernel
from bvsjax.kernels._jump.independent.models import Conditionals
from bvsjax.kernels._jump.independent.weighing import Stretch
from bvsjax.kernels._jump.tuning import fitting, squares
from bvsjax.methods import choice, sampling, uncompiled
from bvsjax.model.prior.space import ModelSpace
from bvsjax.numerics import workers
from bvsjax.runtime.chains import runner
from bvsjax.runtime.watch import Watch
from bvsjax.search.scout import Scout
from docs.generate import job_of
from tests.helpers import assert_within_error, tiered

pytestmark = pytest.mark.filterwarnings("ignore::bvsjax.InputWarning")
KERNELS = {"independent": IndependentKernel, "columnwise": ColumnwiseKernel}
SLABS = {
    "normal": Slab("normal"),
    "fixed": Slab("normal", 0.7, mean=0.1, fixed=True),
    "t": Slab("t", df=1),
    "laplace": Slab("laplace"),
    "horseshoe": Slab("horseshoe"),
}


@pytest.fixture
def only(monkeypatch):
    def choose(form):
        for other in KERNELS.keys() - {form}:
            monkeypatch.setattr(KERNELS[other], "suits", staticmethod(lambda _: False))
        monkeypatch.setattr(uncompiled, "_DEAREST_DENSE_STEP", 1.0)
        monkeypatch.setattr(sampling.Jump, "_chosen", lambda *_: pytest.fail("it handed over"))

    return choose


def case_of(family, slab, kind, rows, prob=None, **traits):
    shape = Shape("jump", family, slab, rows, 6, **traits)
    table = blocks.draw_table(np.random.default_rng(0), shape, kind)
    truth = quadrature.solve(table, SLABS[slab], prob)
    given = blocks.arguments(table, SLABS[slab], prob) | {"method": "jump"}
    return catalogue.Case(given, truth.inclusion, truth, truth.error)


def pima(**options):
    table = bvs.datasets.load("pima_train")
    options = {"method": "jump", "tolerance": 0.02} | options
    return bvs.fit("type ~ glu + bp + skin + bmi", data=table, family="logistic", **options)


ORDINARY = [
    *[("independent", family, "fixed", "ordinary") for family in blocks.KINDS],
    ("independent", "logistic", "laplace", "rare carriers"),
    ("independent", "poisson", "horseshoe", "huge counts"),
    ("independent", "logistic", "normal", "outliers"),
]
HARD = [
    ("columnwise", "gaussian", "fixed", "outliers"),
    ("columnwise", "probit", "t", "separation"),
    ("columnwise", "logistic", "normal", "complete separation"),
    ("columnwise", "poisson", "t", "twins"),
    ("columnwise", "negative_binomial", "laplace", "rare carriers"),
    ("columnwise", "exponential", "normal", "rare events"),
    ("columnwise", "gamma", "horseshoe", "twins"),
    ("columnwise", "cox", "horseshoe", "monotone"),
]


@pytest.mark.parametrize(
    ("form", "family", "slab", "kind"),
    tiered(
        [*ORDINARY, *HARD], quick=[ORDINARY[6], ORDINARY[9], HARD[3]], slow=[ORDINARY[7], HARD[7]]
    ),
)
def test_probabilities_sets_and_intervals_agree_with_quadrature(only, form, family, slab, kind):
    only(form)
    case = case_of(family, slab, kind, 400 if form == "independent" else 64, factors=True)
    found = trust.judge(case, 0)
    assert found["state"] == "converged", found["note"]


@pytest.mark.parametrize("form", KERNELS)
def test_a_wrong_density_of_the_proposals_would_be_noticed(only, monkeypatch, form):
    only(form)
    density, candidates = surrogate._log_mixture, redrawing.Redrawing._candidates

    def overstated(*given):
        coef, log_density, masks = candidates(*given)
        return coef, log_density + 0.3 * masks, masks

    monkeypatch.setattr(surrogate, "_log_mixture", lambda *given: density(*given) + 0.3)
    monkeypatch.setattr(redrawing.Redrawing, "_candidates", overstated)
    assert trust.judge(case_of("poisson", "normal", "ordinary", 200, 0.5), 0)["state"] == "WRONG"


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("independent", {"max_size": 2, "always": ["bp"], "weights": 1 + np.arange(200) % 2}),
        ("columnwise", {"adjust": ["age"], "always": ["skin"], "offset": "ped"}),
    ],
)
def test_other_options_give_what_an_enumeration_does(only, form, options):
    only(form)
    post, exact = pima(tolerance=0.005, **options), pima(method="exact", tolerance=0.001, **options)
    assert uncompiled.DETAILS[form] in str(post.summary())
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se, slack=0.003)
    gaps = (post.coef["mean"] - exact.coef["mean"]) / exact.coef["sd"]
    assert gaps.abs().max() < 0.1


@pytest.mark.parametrize("form", tiered(KERNELS, quick=["independent"], slow=["columnwise"]))
def test_neither_threads_nor_a_checkpoint_change_a_result(only, monkeypatch, tmp_path, form):
    only(form)
    monkeypatch.setattr(runner, "_BLOCK_SECONDS", 0.1)
    whole = pima(seed=3)
    monkeypatch.setattr(workers, "cores", lambda: 3)
    with monkeypatch.context() as patch:
        patch.setattr(Watch, "halt", "max_time")
        with pytest.warns(bvs.ConvergenceWarning):
            part = pima(seed=3, checkpoint=tmp_path / "run")
    assert part.diagnostics.num_samples < whole.diagnostics.num_samples
    resumed = pima(seed=3, checkpoint=tmp_path / "run")
    pd.testing.assert_series_equal(resumed.inclusion, whole.inclusion, rtol=1e-9)
    resumed.save(tmp_path / "result")
    pd.testing.assert_frame_equal(bvs.load(tmp_path / "result").coef, resumed.coef)


def test_a_form_that_runs_out_of_patience_hands_over_to_the_next(monkeypatch):
    tried, run = [], sampling.Runner

    def spy(key, kernel, *rest):
        tried.append(kernel.form)
        return run(key, kernel, *rest)

    def last_resort(*_):
        raise StopAsyncIteration

    monkeypatch.setattr(sampling, "Runner", spy)
    monkeypatch.setattr(uncompiled, "_DEAREST_DENSE_STEP", 1.0)
    monkeypatch.setattr(sampling.Jump, "_chosen", last_resort)
    for name in ("_LEAST_PATIENCE", "_COMPILING", "_OVERRUN", "_SETBACK", "_COLUMNWISE_STEPS"):
        monkeypatch.setattr(uncompiled, name, 1e-9)
    with pytest.raises(StopAsyncIteration):
        pima(tolerance=1e-5)
    assert sorted(tried) == sorted(KERNELS)
    with pytest.raises(StopAsyncIteration):
        pima(num_samples=100)
    assert len(tried) == 2


def test_a_default_fit_compiles_nothing():
    events = []

    def listen(name, *_, **__):
        events.append(name)

    pima()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert pima(always=["glu"]).converged
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [name for name in events if "backend_compile" in name]


def test_the_conditionals_draw_as_they_say_and_learn_that_two_terms_are_rivals():
    rng, space = np.random.default_rng(0), ModelSpace(np.array([0, 0, 0, np.inf, -np.inf]))
    first, third = rng.random((2, 4000)) < [[0.5], [0.2]]
    models = np.column_stack([first, ~first, third, first | True, first & False])
    fitted = Conditionals.fit(space, models, np.ones(4000))
    every = np.array([(*free, 1, 0) for free in itertools.product([0, 1], repeat=3)], bool)
    chance = np.exp(fitted.log_chance(every))
    assert chance.sum() == pytest.approx(1)
    assert chance[every[:, 0] == every[:, 1]].sum() < 0.03
    drawn, logs = fitted.draw(rng.random((100_000, 4)))
    shares = [np.all(drawn == model, axis=1).mean() for model in every]
    assert_within_error(shares, chance, np.sqrt(chance / len(drawn)))
    np.testing.assert_allclose(logs, fitted.log_chance(drawn))


def rare_probit(columns=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, columns))
    y = rng.random(300) < special.ndtr(X[:, 0])
    X[:, 2] = np.isin(np.arange(300), np.flatnonzero(~y)[:3])
    return X, y


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvsjax.ConvergenceWarning")
def test_a_checkpoint_changes_the_method_only_if_another_began_it(monkeypatch, tmp_path):
    fit = functools.partial(bvs.fit, *rare_probit(24), family="probit", tolerance=0.02)
    with monkeypatch.context() as patch:
        patch.setattr(choice, "suits_latent_normals", lambda *_: True)
        patch.setattr(Watch, "halt", "max_time")
        assert fit(checkpoint=tmp_path / "old").method == "oda"
    assert [fit(checkpoint=tmp_path / name).method for name in ("old", "new", "new")] == [
        "oda",
        "jump",
        "jump",
    ]


def test_a_probit_with_a_rare_column_is_not_left_to_oda():
    X, y = rare_probit()
    assert isinstance(choice._best_sampler(job_of(X, y, family="probit")), sampling.Jump)
    assert isinstance(choice._best_sampler(job_of(X[:, :2], y, family="probit")), sampling.ODA)


@pytest.mark.parametrize(
    ("family", "kind"), [("logistic", "rare carriers"), ("gamma", "ordinary"), ("cox", "ordinary")]
)
def test_either_approximation_can_say_how_likely_it_was_to_draw_a_point(family, kind):
    given = case_of(family, "normal", kind, 200, factors=True).arguments
    del given["method"]
    host = job_of(**given, always=[1]).problem.unfolded()
    setting, rng = fitting.Setting.on_host(host)[0], np.random.default_rng(0)
    points, none = squares.find_mode(*setting[:2], setting.barred), np.zeros_like(setting.barred)
    models = (rng.random((500, host.num_terms)) < 0.5) | host.space.required
    for loose in (False, True):
        quadratic = fitting.fit(setting, points, True, 1, loose)
        assert quadratic.tabled.any() == (kind == "rare carriers")
        one = surrogate.ModelSurrogate(setting, quadratic, 0.2, none, none)
        shape = len(models), one.num_variates
        *drawn, stated = one.draw(models, rng.normal(size=shape), rng.random(shape))
        np.testing.assert_allclose(one.log_density(models, *drawn), stated, atol=1e-6)


def test_a_stretch_finds_the_line_on_which_the_weights_peak():
    sizes = np.arange(5.0, 40)
    found = Stretch.fit(sizes, lambda tried: -50 * (tried.logs(sizes) + 0.1 - 0.01 * sizes) ** 2)
    np.testing.assert_allclose(found, [-0.1, 0.01, 100])
    assert Stretch.fit(sizes, lambda _: np.nan * sizes) == Stretch()


# The family, the rows, the column's carriers and their events, and its prior mean and deviation.
FAR = [
    ("logistic", 60, 2, 0, -5, 0.3),
    ("cox", 60, 5, 0, -3, 0.1),
    ("poisson", 60, 20, 1, -3, 0.1),
    ("poisson", 60, 20, 2, -5, 0.6),
    ("probit", 300, 100, 2, -3, 0.1),
]


@pytest.mark.parametrize(
    ("family", "rows", "carriers", "events", "mean", "scale"), tiered(FAR, FAR[:1], FAR[2:3])
)
def test_a_narrow_slab_far_from_0_is_reached(family, rows, carriers, events, mean, scale):
    rng, places = np.random.default_rng(0), np.arange(rows)
    X, spared = rng.normal(size=(rows, 4)), (places >= events) & (places < carriers)
    X[:, 2] = places < carriers
    prior = bvs.priors.FixedNormal([1, 1, scale, 1], mean=[0, 0, mean, 0])
    options = {"family": family, "prior": prior}
    if family == "cox":
        y, options["censored"] = rng.exponential(np.exp(-X[:, 0])), spared
    else:
        y = rng.poisson(np.exp(1 + X[:, 0] / 2)) if family == "poisson" else rng.normal(X[:, 0]) > 0
        y = np.where(places < carriers, ~spared, y)
    post, exact = (bvs.fit(X, y, method=method, **options) for method in ("jump", "exact"))
    assert exact.inclusion.iloc[2] > 0.3
    assert_within_error(post.inclusion, exact.inclusion, post.inclusion_se, slack=0.005)


def test_draws_that_lack_one_side_of_a_far_slab_are_contradicted():
    places = np.arange(60)
    X = np.column_stack([places < 2, np.sin(places)])
    prior = bvs.priors.FixedNormal(0.3, mean=[-5, 0])
    problem = job_of(X, places % 3 == 2, family="logistic", prior=prior).problem.unfolded()
    (scout := Scout(problem, "ab", 0.005)).explore()
    found = [scout._unreached(SimpleNamespace(inclusion=[share, 0.5])) for share in (0, 0.6, 1)]
    assert [one and one[0][0] for one in found] == [True, None, False]
