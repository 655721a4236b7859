"""A formula counts only if a spreadsheet has calculated it."""

import datetime
import shutil
import subprocess
import zipfile

import openpyxl
import pytest
import xlsxwriter

import jaxrbdo as rb


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.xlsx"


def written(path, fill, mode="auto"):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["kN", "force", "other"])
        sheet.write_column("A2", [0, 2, 3])
        fill(sheet)
    return path


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new))
    return path


def formulas(sheet):
    sheet.write_column("B2", [f"=A{row}*1000" for row in (2, 3, 4)])


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize(
    ("fill", "column", "row"),
    [
        (formulas, "force", 2),
        (lambda sheet: sheet.write_column("B2", [0, 2000, "=A4*1000"]), "force", 4),
        (lambda sheet: sheet.write_array_formula("B2:C4", "{=A2:A4*1000}"), "other", 2),
        (lambda sheet: sheet.write_dynamic_array_formula("B2:B4", "=A2:A4*1000"), "force", 2),
    ],
)
def test_the_zeros_of_xlsxwriter_are_refused(path, fill, column, row, mode):
    table = rb.read_table(written(path, fill, mode))
    assert table["kN"].tolist() == [0, 2, 3]
    with pytest.raises(rb.ProblemError, match=f"row {row}, column '{column}': the formula '=A.*never calculated"):
        table[column]


@pytest.mark.parametrize("rows", [[["kN", "force"], [1, "=A2*1000"], [2, "=A3*1000"]], [["force"], ["=1+1"], ["=2+2"]]])
def test_the_empty_results_of_openpyxl_are_refused(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    with pytest.raises(rb.ProblemError, match=r"row 2.*never calculated"):
        rb.read_table(path)["force"]


def test_results_that_the_writer_supplied_are_read_with_a_warning(path):
    written(path, lambda sheet: [sheet.write_formula(k, 1, f"=A{k + 1}+1", None, k) for k in (1, 2, 3)])
    with pytest.warns(rb.ReliabilityWarning, match="may be out of date"):
        assert rb.read_table(path)["force"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("setting", [b"", b' fullCalcOnLoad="0"', b' fullCalcOnLoad="false"'])
def test_calculated_results_are_read_with_their_zeros_and_empty_strings(path, setting):
    def fill(sheet):
        for row, result in ((2, 0), (3, 2000), (4, 3000), (5, "EMPTY")):
            sheet.write_formula(f"B{row}", f'=IF(A{row}="","",A{row}*1000)', None, result)

    edited(edited(written(path, fill), b' fullCalcOnLoad="1"', setting), b"EMPTY", b"")
    assert rb.read_table(path)["force"].tolist() == [0, 2000, 3000]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_what_libreoffice_has_calculated_is_read(path, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["kN", "force"])
    for row, load in enumerate([0, 2, 3, None], 2):
        book.active.append([load, f'=IF(A{row}="","",A{row}*1000)'])
    book.save(path)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", tmp_path / "saved", path]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    assert rb.read_table(tmp_path / "saved" / path.name)["force"].tolist() == [0, 2000, 3000]


@pytest.mark.parametrize("options", [{}, {"constant_memory": True}, {"date_1904": True}])
def test_cells_are_those_that_openpyxl_reads(path, options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        book.add_chartsheet().set_chart(chart := book.add_chart({"type": "line"}))
        chart.add_series({"values": "=Sheet1!$A$2:$A$2"})
        sheet.write_row("A1", ["F", "day", "time", "passed", "note"])
        sheet.write("A2", 0.25, book.add_format({"num_format": '0.0 "mm"'}))
        sheet.write("B2", datetime.datetime(2024, 1, 15, 8), book.add_format({"num_format": "dd.mm.yyyy"}))
        sheet.write("C2", 1.5, book.add_format({"num_format": "[h]:mm"}))
        sheet.write("D2", True)
        sheet.write_rich_string("E2", "R&D ", book.add_format({"bold": True}), "lot")
    names, values = openpyxl.load_workbook(path).worksheets[0].values
    table = rb.read_table(path)
    assert [str(table[name][0]) for name in names] == list(map(str, values))


def test_styles_and_extensions_cause_no_warning(path):
    def fill(sheet):
        sheet.add_sparkline("E2", {"range": "A2:A4"})
        sheet.conditional_format("A2:A4", {"type": "data_bar", "data_bar_2010": True})

    edited(written(path, fill), b'<cellStyle name="Normal" xfId="0" builtinId="0"/>', b"")
    assert rb.read_table(path)["kN"].tolist() == [0, 2, 3]
