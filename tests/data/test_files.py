import gzip

import numpy as np
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import read_table
from tests import helpers

CLEAN = "x,kind,y\n1.5,None,2\nNA,é,3\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n\n"),
        '"x","kind","y"\n"1.5","None","2"\n"","é","3"',
    ],
)
def test_usual_ways_of_saving_give_one_table(tmp_path, text):
    (tmp_path / "t.csv").write_bytes(text.encode())
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text.encode()))
    expected = pd.DataFrame({"x": [1.5, np.nan], "kind": ["None", "é"], "y": [2, 3]}, [1, 2])
    for name in ("t.csv", "t.csv.gz"):
        pd.testing.assert_frame_equal(read_table(tmp_path / name), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (CLEAN.encode("utf-16"), "not UTF-8"),
        (CLEAN.encode("cp1252"), "not UTF-8"),
        (b"x;y\n1,5;2\n", "semicolons"),
        (b"x\ty\n1\t2\n", "tabs"),
        (b",x,y\n0,1,2\n", "Column 1 .* has no name"),
        (b"x,x,y\n0,1,2\n", "repeats 'x'"),
        (b"x,y\n0,1,2\n3,4,5\n", "rows do not fit"),
        (b"x,y\n0,1\n3,4,5\n", "line 3"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(bvs.InputError, match=message):
        read_table(tmp_path / "t.csv")


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(bvs.InputError, match=r"no file .*absent\.csv"):
        bvs.fit("y ~ .", data=tmp_path / "absent.csv")


def test_bundled_data_load_and_are_credited():
    shapes = {name: bvs.datasets.load(name).shape for name in bvs.datasets.names()}
    assert shapes == {
        "growth": (72, 42),
        "hald": (13, 5),
        "leukemia": (33, 3),
        "pima_test": (332, 8),
        "pima_train": (200, 8),
        "uscrime": (47, 16),
    }
    credits = bvs.datasets.path("hald").with_name("CREDITS.md").read_text(encoding="utf-8")
    assert all(f"`{name}.csv`" in credits for name in shapes)
    with pytest.raises(bvs.InputError, match="Did you mean 'uscrime'"):
        bvs.datasets.load("crime")


@pytest.mark.parametrize("name", bvs.datasets.names())
def test_bundled_data_equal_their_sources(name):
    pd.testing.assert_frame_equal(bvs.datasets.load(name), helpers.shared_table(f"{name}.csv"))
