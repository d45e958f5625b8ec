"""PLINK 1.9 and 2 wrote the files, from made-up genotypes. rs2 and rs5 have effects, and the
alternative alleles of rs1, rs5, rs6 and rs10 are the major ones."""

import shutil

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax.cli import main
from bvsjax.reading.regions import Region, match
from bvsjax.runtime import lanes
from tests.helpers import ROOT

GLM = "two.PHENO1.glm.linear"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/files/plink", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def rows(folder):
    codes = np.fromfile("d.bed", np.uint8)[3:, None] >> np.arange(0, 8, 2) & 3
    X = np.array([2, -1, 1, 0])[codes].reshape(12, 400).T
    return pd.DataFrame(X).add_prefix("rs"), np.loadtxt("d.fam", usecols=5)


def matched(folder, summary, ld, variants=None, n=None):
    return match(Region("", folder / summary, folder / ld, variants and folder / variants, n))


def products(z, ld):
    """Which no choice of alleles changes."""
    return np.outer(z, z) * ld


@pytest.mark.parametrize("summary", [GLM, "one.assoc.linear"])
@pytest.mark.parametrize(
    "ld", ["one.ld", "kept.ld.gz", "binary.ld.bin", "a.unphased.vcor1", "r.unphased.vcor1"]
)
def test_alleles_are_aligned_whichever_the_matrix_counts(folder, rows, summary, ld):
    X, y = rows
    major = X.where(np.broadcast_to(X.mean() > 1, X.shape), 2 - X)
    for stem, counts, flag in (("a", major, ""), ("r", 2 - X, " ref-based")):
        # As the help of newer versions describes them, and here in another order.
        np.savetxt(f"{stem}.unphased.vcor1", counts.iloc[:, ::-1].corr(), "%g", "\t")
        np.savetxt(f"{stem}.unphased.vcor1.vars", X.columns[::-1], "%s")
        (folder / f"{stem}.log").write_text(f"PLINK v2\n  --bfile d\n  --r-unphased square{flag}\n")
    found = matched(folder, summary, ld)
    X = X[found.z.index]
    r = X.corrwith(pd.Series(y))
    truth = products(r * np.sqrt(398 / (1 - r * r)), X.corr())
    np.testing.assert_allclose(products(found.z, found.ld), truth, rtol=2e-3, atol=1e-4)
    assert (found.n, len(found.z)) == (400, 12)


def test_logistic_and_plain_tests_are_read(folder):
    linear = matched(folder, GLM, "one.ld").z
    for name in ("cases.PHENO2.glm.logistic.hybrid", "cases.assoc.logistic", "one.qassoc"):
        assert np.corrcoef(matched(folder, name, "one.ld").z, linear)[0, 1] > 0.95


def test_the_command_gives_the_fit_of_the_rows(rows, capsys):
    flags = "--prior Normal(4) --model-prior Bernoulli(0.1) --save r.bvs --plot r.png --no-cache"
    assert main(["finemap", GLM, "kept.ld.gz", *flags.split()]) == 0
    assert "other allele of 4 variants" in capsys.readouterr().err
    post = bvs.fit(*rows, prior=bvs.priors.Normal(4), model_prior=bvs.priors.Bernoulli(0.1))
    variants, sets = (pd.read_csv(f"finemap.{name}.csv") for name in ("variants", "sets"))
    np.testing.assert_allclose(variants["probability"], post.inclusion, atol=1e-3)
    assert sets["variants"].tolist() == post.credible_sets()["terms"].map(" ".join).tolist()
    assert variants["set"][[2, 5]].nunique() == 2
    np.testing.assert_allclose(bvs.load("r.bvs").inclusion, variants["probability"])


def test_what_is_dropped_is_reported(folder):
    table = pd.read_csv(GLM, sep="\t").set_index("ID", drop=False)
    table.loc["rs0", "T_STAT"], table.loc["rs3", "ID"], table.loc["rs4", "ALT"] = np.nan, "new", "G"
    table.loc["rs4", "A1"], table.loc["rs7", ["REF", "ALT", "A1"]] = "G", [*"TCC"]
    table.iloc[::-1].to_csv("edited", sep="\t", index=False, na_rep="NA")
    found = matched(folder, "edited", "one.ld")
    assert found.table.set_index("variant")["dropped"].loc[lambda x: x != ""].to_dict() == {
        "rs0": "no statistic",
        "rs3": "not in the summary",
        "rs4": "other alleles than the matrix's",
        "new": "not in the matrix",
    }
    assert found.z["rs7"] == matched(folder, GLM, "one.ld").z["rs7"]  # from the other strand
    assert len(found.notes) == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{GLM} squared.ld", "r squared"),
        (f"{GLM} pairs.ld", "lists pairs"),
        (f"{GLM} triangle.ld", "not square"),
        (f"{GLM} absent.ld", "no file"),
        ("one.frq one.ld", "needs a column"),
        (f"{GLM} one.ld --save one.ld", "--save would overwrite"),
        (f"{GLM} one.ld --level 2", "level must be"),
        (GLM, "Give SUMMARY and LD"),
    ],
)
def test_bad_input_is_named(words, message, capsys):
    assert main(["finemap", *words.split()]) == 2
    assert message in capsys.readouterr().err


def write_region(name, count, n, seed):
    rng = np.random.default_rng(seed)
    X = np.repeat(rng.normal(size=(n, count)), 3, axis=1)[:, :count] + 0.3 * rng.normal(
        size=(n, count)
    )
    r = np.corrcoef(X.T, 0.3 * X[:, 7] + rng.normal(size=n))
    z = pd.Series(r[-1, :-1] * np.sqrt((n - 2) / (1 - r[-1, :-1] ** 2))).add_prefix("v")
    columns = {
        "chromosome": 1,
        "position": range(count),
        "allele1": "A",
        "allele2": "G",
        "maf": 0.2,
    }
    table = pd.DataFrame({"rsid": z.index, **columns, "beta": 0.01 * z.to_numpy(), "se": 0.01})
    table.to_csv(f"{name}.z", sep=" ", index=False)
    np.savetxt(f"{name}.ld", r[:-1, :-1])
    return z, r[:-1, :-1], n


@pytest.mark.slow
def test_regions_share_their_code_and_a_checkpoint_and_spoil_no_other(folder, monkeypatch, capsys):
    stores, made = [], lanes._MemoryStore
    monkeypatch.setattr(
        lanes, "_MemoryStore", lambda behind: stores.append(made(behind)) or stores[-1]
    )
    regions = {
        name: write_region(name, *size, 1)
        for name, size in {"a": (100, 500), "b": (121, 640)}.items()
    }
    lines = [f"{name}.z;{name}.ld;{name}.snp;{n}" for name, n in (("a", 500), ("c", 9), ("b", 640))]
    (folder / "master").write_text("\n".join(["z;ld;snp;n_samples", *lines]))
    command = ["finemap", "--regions", "master", "--checkpoint", "kept", "--no-cache"]
    assert main(command) == 2
    assert "no result for 'c'. The others were written" in capsys.readouterr().err
    assert sum("start" in programs for programs in stores[0]._made.values()) == 1
    first = pd.read_csv("finemap.variants.csv")
    found, alone = first[first["region"] == "b"], bvs.fit_summary(*regions["b"])
    bound = 5 * np.hypot(found["se"].to_numpy(), alone.inclusion_se) + 1e-4
    assert np.all(np.abs(found["probability"].to_numpy() - alone.inclusion) < bound)
    assert main(command) == 2
    assert not stores[1]._made
    pd.testing.assert_frame_equal(pd.read_csv("finemap.variants.csv"), first)
