"""Repeated flags, advice in the flags' own spelling, and the folder of compiled kernels."""

import json
import os
from pathlib import Path

import jax
import openpyxl
import pytest

from jaxrbdo.cli import main
from jaxrbdo.cli.advice import for_command_line
from jaxrbdo.cli.cache import keep_compiled_kernels


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_repeated_lists_accumulate(run):
    assert run("doe plan t=1,2 s=3,4 --response a --response b c -o runs.csv")[0] == 0
    assert Path("runs.csv").read_text(encoding="utf-8-sig").splitlines()[0] == "run,t,s,a,b,c"
    Path("done.csv").write_text("t,s,a,b\n1,3,4,1\n1,4,5.1,2\n2,3,6,4.2\n2,4,7,5\n")
    repeated = run("doe fit done.csv --response a --response b --factors t --factors s --json")
    assert repeated == run("doe fit done.csv --response a b --factors t s --json")
    assert list(json.loads(repeated[1])) == ["a", "b"]
    line = "analyze two_variable --method fosm --json --design x1=3.45 {} x2=3.27"
    assert run(line.format("--design")) == run(line.format(""))
    assert "gives 'x1' twice" in run(line.format("--design x1=4"))[2]


@pytest.mark.parametrize(
    "line",
    [
        "solve two_variable --beta 2 --beta 3",
        "solve two_variable --seed 0 --seed 1",
        "analyze two_variable --method form --meth sorm",
        "analyze bayesian_example --data a.csv --data b.csv",
        "doe plan t=1:2 -o a.csv --output b.csv",
        "doe fit a.csv --response y --factors t --sheet a --sheet b",
    ],
)
def test_a_second_value_for_one_flag_is_refused(run, capsys, line):
    with pytest.raises(SystemExit, match="2"):
        run(line)
    assert "given twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "advice", "cure"),
    [
        (
            b't,y\n1,"1,234"\n2,"2,500"\n3,"3,600"\n4,"4,900"\n5,"6,050"\n',
            "pass --decimal '.' or --decimal ','",
            "--decimal .",
        ),
        (b"\xff\xfe\nt,y\n1,2\n2,4\n3,7\n4,9\n5,12\n\n", "pass --encoding", "--encoding latin-1"),
        (b"t,y\n", "pass --header-row", None),
    ],
)
def test_advice_on_a_table_names_a_flag_that_works(run, content, advice, cure):
    Path("runs.csv").write_bytes(content)
    line = "doe fit runs.csv --response y --factors t --model stepwise"
    code, _, err = run(line)
    assert code == 2 and advice in err and "=" not in err
    assert cure is None or run(f"{line} {cure}")[0] == 0


def test_other_advice_names_flags(run):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet()):
        sheet.append([1])
    book.save("runs.xlsx")
    fit = "doe fit runs.xlsx --response y --factors t"
    for line, advice in {
        fit: "pass --sheet,",
        f"{fit} --sheet Shet": "--sheet names 'Shet'",
        f"{fit} --header-row 0": "--header-row must be",
        "doe plan t=1:2 -o runs.xlsx": "pass --overwrite",
        "doe plan t=1:2 --runs 1": "--runs must be",
        "analyze two_variable --design x9=1": "--design names 'x9'",
        "analyze bayesian_example --method form": "--method bayesian-form",
    }.items():
        assert advice in run(line)[2]


def test_advice_that_no_flag_can_follow_stays_python():
    advice = "Use rb.SORM(), rb.PMA() or rb.FORM(search='hlrf'), or on_nan='fail'."
    assert for_command_line(advice, ["sorm", "form"]) == advice.replace("rb.SORM()", "--method sorm")


@pytest.fixture
def folder_in_use(monkeypatch, tmp_path):
    """What `keep_compiled_kernels` would tell JAX, which is left as it is."""
    settings = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def find(given=None):
        with monkeypatch.context() as patch:
            patch.setattr(type(jax.config), "jax_compilation_cache_dir", given)
            patch.setattr(jax.config, "update", settings.__setitem__)
            keep_compiled_kernels()
        return settings["jax_compilation_cache_dir"]

    return find


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
@pytest.mark.parametrize("is_given", [False, True])
def test_only_a_private_folder_holds_kernels(folder_in_use, tmp_path, monkeypatch, capsys, is_given):
    folder = tmp_path / "jaxrbdo"
    given = str(folder) if is_given else None
    assert folder_in_use(given) == str(folder) and not capsys.readouterr().err
    for opened, mode in ((folder, 0o777), (folder, 0o1777), (folder, 0o770), (tmp_path, 0o777)):
        opened.chmod(mode)
        assert folder_in_use(given) is None and "others may" in capsys.readouterr().err
        opened.chmod(0o755)
    assert folder_in_use(given) == str(folder)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert folder_in_use(given) is None and "another user owns it" in capsys.readouterr().err
