"""Tables of ordinary size and with ordinary units are read; those beyond the limits are refused before they are."""

import csv
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxrbdo as rb


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.csv"


@pytest.mark.parametrize(
    ("shape", "title", "options"),
    [
        ((8000, 20), "", {}),
        ((1000, 20), 'Pipes of 12 "\n', {"sep": ";", "decimal": ","}),  # the quote opens a cell if spaces delimit
        ((1000, 20), "", {"quoting": csv.QUOTE_ALL}),
        ((3, 8000), "", {}),
    ],
)
def test_long_and_wide_tables(path, shape, title, options):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape)).add_prefix("x")
    path.write_text(title + frame.to_csv(index=False, **options))
    assert pd.DataFrame(rb.read_table(path)).equals(frame)


@pytest.mark.parametrize(
    "units",
    [
        *("-;-", "-;", "\u2013;\u2014", "--;\u2212", "[-];(-)", "kN;-", "N/mm^2;-", "mm²;kg/m^3", "mm2;cm4"),
        *("bar;rpm", "-;K", "t;h", "cycles;°C", "kN m;m/s^2", "1/s;\u2030", "W/(m K);kip-ft", "unitless;µm"),
    ],
)
@pytest.mark.parametrize("title", ["", "Rig 4\n"])
def test_a_row_of_units_is_skipped(path, title, units):
    path.write_text(f"{title}load;ratio\n{units}\n1,5;2\n2,5;3\n", encoding="utf-8")
    header_row = 1 + bool(title) if units == "t;h" else None  # which could be names as well
    table = rb.read_table(path, header_row=header_row)
    assert {name: table[name].tolist() for name in table} == {"load": [1.5, 2.5], "ratio": [2, 3]}


def test_a_dash_is_a_unit_only_under_the_header(path):
    path.write_text("ratio\n-\n1.5\n2.5\n")
    assert rb.read_table(path)["ratio"].tolist() == [1.5, 2.5]
    for text, row in (("ratio\n1.5\n-\n2.5\n", 3), ("ratio,F\n-,7\n2.5,8\n", 2), ("ratio\nn/a\n2.5\n", 2)):
        path.write_text(text)
        with pytest.raises(rb.ProblemError, match=f"row {row}, column 'ratio': the value is missing"):
            rb.read_table(path)["ratio"]


def test_names_that_are_also_units_stay_names(path):
    path.write_text("Project,Bridge\nh,t\n1,2\n3,4\n")
    assert rb.read_table(path)["t"].tolist() == [2, 4]


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(rb.ProblemError, match=message):
            rb.read_table(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("columns", "message"), [(1, "2,000,000 cells"), (50, "2,000,000 cells"), (3_000_000, "row 1 is longer")]
)
def test_a_text_file_with_too_many_cells_is_refused_in_little_memory(path, columns, message):
    line = ",".join(["12"] * columns) + "\n"
    path.write_text(line.replace("1", "x") + line * (20_000_000 // len(line) - 1))
    assert peak_of_refusal(path, message) < 3 * 20_000_000


def test_blank_rows_do_not_count(path):
    path.write_text("a,b\n1,2\n" + ("," * 99 + "\n") * 21_000)
    assert rb.read_table(path)["b"].tolist() == [2]


def test_a_workbook_with_too_many_cells_is_refused_in_little_memory(tmp_path):
    small, large = tmp_path / "small.xlsx", tmp_path / "large.xlsx"
    openpyxl.Workbook().save(small)
    rows = (b"<row>" + b"<c><v>1</v></c>" * 100 + b"</row>") * 21_000
    with zipfile.ZipFile(small) as old, zipfile.ZipFile(large, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            is_sheet = name.endswith("sheet1.xml")
            new.writestr(
                name, b"<worksheet><sheetData>%b</sheetData></worksheet>" % rows if is_sheet else old.read(name)
            )
    assert peak_of_refusal(large, "2,000,000 cells") < 30_000_000  # of which 20 MB are the buffer for the file
