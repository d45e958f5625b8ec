import bz2
import csv
import gzip
import io
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bvsjax as bvs
from bvsjax import read_table
from bvsjax.errors import filtered
from bvsjax.reading import files, workbooks
from tests import helpers

ROWS = [
    ["dose", "région", "sum paid", "ill", "y"],
    ["1.5", "None", "12000", "TRUE", "2"],
    ["NA", "Süd ost", "8500.5", "FALSE", "3"],
    ["-0.25", "None", "1234567", "FALSE", "5"],
    ["4", "NA", "950", "TRUE", "7"],
]
TABLE = pd.DataFrame(
    {
        "dose": [1.5, np.nan, -0.25, 4],
        "région": ["None", "Süd ost", "None", np.nan],
        "sum paid": [12000, 8500.5, 1234567, 950],
        "ill": [True, False, False, True],
        "y": [2, 3, 5, 7],
    },
    [1, 2, 3, 4],
)


def text(separator=",", rows=ROWS, changes=None, **options):
    changed = [[(changes or {}).get(cell, cell) for cell in row] for row in rows]
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator="\n", **options).writerows(
        changed
    )
    return out.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet(f"sheet {len(book.worksheets)}")
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def zipped(**members):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


CLEAN = text()
COMMAS = {"1.5": "1,5", "-0.25": "-0,25", "8500.5": "8500,5"}
CELLS = [ROWS[0], *TABLE.astype(object).where(TABLE.notna(), None).to_numpy().tolist()]
FORMS = {
    "clean": CLEAN,
    "mark and Windows lines": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "UTF-16": text("\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": text(quoting=csv.QUOTE_ALL),
    "bars": text("|"),
    "blanks": text(" ").replace("TRUE ", "TRUE \t  "),
    "header marked as a comment": "# " + text(" "),
    "decimal commas": text(";", changes=COMMAS),
    "decimal commas in quotes": text(changes=COMMAS),
    "decimal commas between blanks": text(" ", changes=COMMAS),
    "thousands commas": text(
        changes={"12000": "12,000", "8500.5": "8,500.5", "1234567": "12,34,567"}
    ),
    "thousands points": text(";", changes=COMMAS | {"12000": "12.000", "1234567": "1.234.567"}),
    "thousands spaces": text(";", changes=COMMAS | {"12000": "12\xa0000", "1234567": "1 234 567"}),
    "typed numbers": text(changes={"-0.25": "−0.25", "950": "９５０", "12000": "1.2E+04"}),
    "spellings of missing": CLEAN.replace("\nNA,", "\n?,").replace(",NA,", ",n/a ,"),
    "title": "Trial results, 2024\n\n" + CLEAN,
    "padded title and details": "Trial;;;;\nExported;2024-01-01;;;\n;;;;\n" + text(";"),
    "comments": "# by hand, twice\n# units: mg\n" + CLEAN,
    "groups above the names": "given,,,found,\n" + CLEAN,
    "separator line": "sep=;\n" + text(";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "empty columns": text(rows=[["", *row[:2], "", *row[2:], "", ""] for row in ROWS]),
    "separator after each row": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "pandas's row names": TABLE.to_csv(),
    "saved twice by pandas": pd.read_csv(
        io.StringIO(TABLE.to_csv()), keep_default_na=False
    ).to_csv(),
    "R's row names": text(" ", [ROWS[0], *([f"r{i}", *row] for i, row in enumerate(ROWS[1:]))]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "xlsx": workbook([[], [None, "Trial"], [], *([None, *row] for row in CELLS)], [["a note"]]),
    "Parquet": TABLE.to_parquet(),
}


def as_file(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("form", FORMS)
def test_usual_ways_of_saving_give_one_table(tmp_path, form):
    (tmp_path / "table").write_bytes(as_file(FORMS[form]).read())
    pd.testing.assert_frame_equal(read_table(tmp_path / "table"), TABLE)


@pytest.mark.parametrize(
    ("content", "message", "options", "last"),
    [
        ("a;b\n1.234;2\n5;1.500\n", "1.234, whose mark.*--decimal", {"decimal": ","}, [5, 1500]),
        ("a\tb\n2\t1,234\n", "1,234, whose mark.*--decimal", {"decimal": "."}, [2, 1234]),
        ("a\tb\n1.5\t1,2\n2.5\t3,4\n", "column 'b' holds 1,2", {"decimal": "."}, [2.5, "3,4"]),
        ("1.5,2\n3,4.5\n", "no header.*--header-row 0", {"header_row": 0}, [3, 4.5]),
        (
            "a,a2\nb,c\n1,2\n3,4\n5,6\n",
            "line 1 and line 2.*--header-row 2",
            {"header_row": 2},
            [5, 6],
        ),
        ("a,b\n1,1\n2,2\n3,5\nTotal,8\n", "totals.*--footer-rows 1", {"footer_rows": 1}, [3, 5]),
        (workbook(CELLS, [["a", "b"], [1, 2]]), "sheets.*--sheet", {"sheet": "sheet 2"}, [1, 2]),
    ],
    ids=range(7),
)
def test_what_is_in_doubt_names_the_flag_that_settles_it(content, message, options, last):
    with pytest.raises(bvs.InputError, match=message):
        read_table(as_file(content))
    assert read_table(as_file(content), **options).iloc[-1].tolist() == last


def test_another_code_page_is_guessed_aloud():
    content = "город,доход\nМосква,1\nСамара,2\nКазань,3\n".encode("cp1251")
    with pytest.warns(bvs.InputWarning, match="not UTF-8.*--encoding"):
        assert read_table(as_file(content)).iloc[:, 1].tolist() == [1, 2, 3]
    assert list(read_table(as_file(content), encoding="cp1251")) == ["город", "доход"]


def test_names_may_be_numbers_and_labels_may_look_missing():
    assert list(read_table(as_file("0,1,2,y\n4,1,3,2\n5,9,2,6\n"))) == ["0", "1", "2", "y"]
    assert list(read_table(as_file("2001,2002,2003\n4.5,1,3\n5,9,2\n"))) == ["2001", "2002", "2003"]
    table = read_table(as_file("land,y\nNA,-99\nEU,2\n"), na=["-99"])
    assert (table.land.tolist(), table.y.isna().tolist()) == (["NA", "EU"], [True, False])
    assert read_table(as_file("x\n1,5\n2\n")).x.tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"x,x,y\n0,1,2\n", "repeats 'x'"),
        (b"x,,y\n0,1,2\n3,4,5\n", "Column 2 .* has no name"),
        (b"x,y\n0,1\n2,3\n3,4,5\n", "Column 3 .* has no name.* row 3"),
        (b"x,y\n" + b"0,1\n" * 300 + b"3,4,5\n", "line 302"),
        (b'x,y\n0,1\n"3,4\n5,6\n', "never closed"),
        (CLEAN.encode() * 3 + b"\xe9", "UTF-8 but for line 16"),
        (bytes(range(256)) * 8, "is not text"),
        (FORMS["gzip"][:-20], "may be damaged"),
        (FORMS["xlsx"][:900], "may be damaged"),
        (b"PAR1 nothing PAR1", "may be damaged"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "is encrypted"),
        (zipped(one="a", two="b"), "archive of 'one', 'two'"),
    ],
    ids=range(13),
)
def test_a_file_that_would_be_misread_is_refused(content, message):
    with pytest.raises(bvs.InputError, match=message):
        read_table(as_file(content))


@pytest.mark.parametrize("form", ["clean", "gzip", "xlsx", "Parquet"])
def test_a_file_beyond_the_limits_is_refused(monkeypatch, form):
    monkeypatch.setattr(files, "MOST_BYTES", 100 if form in ("clean", "gzip") else 10**6)
    monkeypatch.setattr(files, "_MOST_CELLS", 19)
    monkeypatch.setattr(workbooks, "_MOST_CELLS", 19)
    content = gzip.compress(b"1,2\n" * 900) if form == "gzip" else FORMS[form]
    with pytest.raises(bvs.InputError, match="the most that is read"):
        read_table(as_file(content))


def test_a_stray_word_is_named_among_decimal_commas():
    rows = "".join(f"{i},5;{i % 3}\n" for i in range(8))
    with pytest.raises(bvs.InputError, match=r"'x' must hold numbers, but row 9 has 'about 3'"):
        bvs.fit("y ~ .", data=as_file(f"x;y\n{rows}about 3;1\n"))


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
    if not helpers.SHARED.exists():
        pytest.skip(f"{name} is bundled, but its source in ../shared/data is not here to compare")
    pd.testing.assert_frame_equal(bvs.datasets.load(name), helpers.shared_table(f"{name}.csv"))


CARS = [[18.0 + i, 4 + i % 3, 3504.0 - 9 * i, f"car {i}"] for i in range(10)]


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("mpg   cyl   weight   name", '{}   {}   {}\t"{}"'),
        ("mpg   cyl   weight\tname", "{}   {}   {}\t{}"),
        ("mpg cyl weight\tname", '{} {} {}\t"{}"'),
        ("mpg cyl weight name", '{}\t{}\t{}\t"{}"'),
        ("mpg\tcyl\tweight\tname", "{}\t{}\t{}\t{}"),
    ],
)
def test_blanks_and_tabs_may_be_mixed(header, line):
    table = read_table(as_file("\n".join([header, *(line.format(*row) for row in CARS)])))
    assert (list(table), table.to_numpy().tolist()) == (["mpg", "cyl", "weight", "name"], CARS)


def test_a_line_typed_with_blanks_is_not_taken_for_one_cell():
    lines = ["a\tb\tc", *(f"{i}\t{i + 1}.5\t7" for i in range(8)), "8 9.5 7"]
    assert read_table(as_file("\n".join(lines))).b.tolist() == [i + 1.5 for i in range(9)]


@pytest.mark.parametrize("first", ["3,?,alfa,2.5", "?,?,alfa,2.5", ",1,alfa,2.5", "3,NA,alfa,2.5"])
def test_a_first_line_of_data_with_a_hole_is_no_header(first):
    content = "\n".join([first, *(f"{i},{i * i},make {i % 2},{i}.5" for i in range(8))])
    with pytest.raises(bvs.InputError, match="--header-row 0"):
        read_table(as_file(content))
    assert read_table(as_file(content), header_row=0).shape == (9, 4)


def test_a_first_line_of_words_that_recur_is_no_header():
    rows = ["p,x,s,n", *["e,x,y,n", "p,b,s,w", "e,b,y,n"] * 4]
    with pytest.raises(bvs.InputError, match="--header-row 0"):
        read_table(as_file("\n".join(rows)))


@pytest.mark.parametrize("cells", [",,,", ",,,1.5", "7,8,,9.5"])
@pytest.mark.parametrize(
    "above", ["", "Source,Indicators,\n\nUpdated,2021-09-15,\n\n", "Source,2021\n"]
)
def test_years_name_columns_under_a_preamble(above, cells):
    rows = "".join(f"Land {c},{c * 3},{cells},\n" for c in "ABCDEFGH")
    table = read_table(as_file(f"{above}Name,Code,1960,1961,1965,2020,\n{rows}"))
    assert (len(table), list(table)) == (8, ["Name", "Code", "1960", "1961", "1965", "2020"])


def test_a_column_of_codes_is_left_out_or_the_message_says_to(table):
    tickets = [f"PC {17599 + i}" if i % 4 == 0 else str(113803 + 7 * i) for i in range(40)]
    with pytest.warns(bvs.InputWarning, match="Left out 'Ticket', as an identifier"):
        bvs.fit("y ~ .", data=as_file(table.assign(Ticket=tickets).to_csv(index=False)))
    with pytest.raises(bvs.InputError, match=r"leave it out, as with 'y ~ \. - Ticket'"):
        bvs.fit("y ~ .", data=table.assign(Ticket=["LINE", *map(str, range(39))]))


def test_too_many_columns_are_refused_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(pd, "read_csv", None)
    with pytest.raises(bvs.InputError, match="more than 1,000,000 columns"):
        read_table(as_file(",".join(map("c{}".format, range(1_000_005))) + "\n1,2\n"))


def test_too_many_cells_are_refused_before_the_workbook_is_opened(monkeypatch):
    openpyxl.Workbook().save(empty := io.BytesIO())
    with zipfile.ZipFile(empty) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    parts["xl/worksheets/sheet1.xml"] = b"<row><c r='A1'/></row>" * 20
    monkeypatch.setattr(workbooks, "_MOST_CELLS", 19)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(bvs.InputError, match="more than 19 cells"):
        read_table(as_file(zipped(**parts)))


def test_reading_in_threads_leaves_the_filters_and_silences_no_other_thread():
    read_table(as_file(FORMS["xlsx"]))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(read_table, map(as_file, [FORMS["xlsx"], CLEAN] * 12)))) == 24
        with filtered("ignore"), pytest.raises(bvs.ConvergenceWarning):
            pool.submit(warnings.warn, "heard", bvs.ConvergenceWarning).result()
    assert warnings.filters == before


def test_the_chosen_sheet_is_refused_for_its_own_size(monkeypatch):
    # This fails if openpyxl renames the private attribute that says where a sheet is stored.
    book = openpyxl.Workbook()
    for sheet, rows in ((book.active, 2), (book.create_sheet("long"), 20)):
        for row in range(rows):
            sheet.append([row, row])
    book.save(stored := io.BytesIO())
    monkeypatch.setattr(workbooks, "_MOST_CELLS", 19)
    with pytest.raises(bvs.InputError, match="more than 19 cells"):
        read_table(as_file(stored.getvalue()), sheet="long")
