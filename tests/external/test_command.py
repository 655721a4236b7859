"""A program and its templates as an external function."""

import math
import multiprocessing
import pickle
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from test_failures import assert_ended

import jaxrbdo as rb

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="runs sh and awk")

VARIABLES = {"R": rb.Normal(10, 0.6), "S": rb.Normal(7, 0.8)}
SUBTRACT = ["awk", '{ printf "%.6g", $1 - $2 }', "deck.txt"]


def printed_number(folder):
    return float((folder / "stdout.log").read_text())


def filled(template, **inputs):
    texts = []
    rb.command(["true"], templates={"a": template}, read=lambda f: texts.append((f / "a").read_bytes()) or 0)(**inputs)
    return texts[0]


def test_a_program_is_a_limit_state(tmp_path):
    (tmp_path / "deck.txt").write_text("{R} {S}\n")
    margin = rb.command(SUBTRACT, templates=tmp_path / "deck.txt", read=printed_number, folder=tmp_path / "runs")
    assert rb.analyze(rb.Problem(VARIABLES, margin), rb.FORM(search="hlrf")).beta["g"] == pytest.approx(3, abs=1e-4)
    assert not list((tmp_path / "runs").iterdir())
    assert pickle.loads(pickle.dumps(margin))(R=5, S=1) == 4
    with pytest.raises(rb.ProblemError, match="by name, as in"):
        margin(5, 1)


def test_numbers_are_written_as_asked(tmp_path):
    assert float(filled("{x}", x=math.pi / 1e7)) == math.pi / 1e7
    assert filled("{x:10.3e}|{n:3d}|{{x}}", x=-1234.56, n=4.0) == b"-1.235e+03|  4|{x}"
    assert filled("{t[1][0]}; {t:.1f}", t=np.array([[1, 2], [3, 4]])) == b"3.0; 1.0, 2.0, 3.0, 4.0"
    (tmp_path / "old.inp").write_bytes(b"** Tr\xe4ger\r\n{x}\r\n")
    assert filled(tmp_path / "old.inp", x=2) == b"** Tr\xe4ger\r\n2.0\r\n"
    for template, message in {"{x:6.3f}": "too narrow for 123.456", "{x:d}": "whole", "{x[0]}": "shape"}.items():
        with pytest.raises(rb.ProblemError, match=message):
            filled(template, x=123.456)


def test_each_run_has_a_fresh_folder_and_no_shell(tmp_path):
    (tmp_path / "mesh").write_text("nodes")
    listings = []

    def read(folder):
        listings.append(sorted(path.name for path in folder.iterdir()))
        return 0

    run = rb.command(["touch", "$HOME; *"], templates={"in/deck": "{x}"}, files=tmp_path / "mesh", read=read)
    run(x=1)
    run(x=2)
    assert listings == [["$HOME; *", "in", "mesh", "stderr.log", "stdout.log"]] * 2


@pytest.mark.parametrize(
    ("script", "fault"),
    [
        ("echo singular >&2; exit 3", "ended with status 3. Its last line was 'singular'"),
        ("kill -SEGV $$", "ended by SIGSEGV"),
        ("echo diverged", "read raised ValueError"),
        ("echo nan", "left a NaN"),
        ("(sleep 600 & echo $! > ../pids); sleep 600", "timeout of 0.5 s"),
    ],
)
def test_a_failed_run_keeps_and_names_its_folder(script, fault, tmp_path):
    settings = {"folder": tmp_path, "retries": 0, "timeout": 0.5}
    run = rb.command(["sh", "-c", script], templates={"deck": "{x}"}, read=printed_number, **settings)
    with pytest.raises(rb.ProblemError, match=fault) as caught:
        run(x=1.5)
    folder = Path(re.search(r"see (.*?), with", str(caught.value))[1])
    assert (folder / "deck").read_text() == "1.5" and (folder / "stderr.log").exists()
    if "timeout" in fault:
        assert_ended(tmp_path / "pids")


def test_the_templates_are_part_of_the_caches_identity(tmp_path):
    deck = tmp_path / "deck.txt"
    deck.write_text("{R} x{S}\n")
    margin = rb.command(["grep", "-v", "x", "deck.txt"], templates=[deck], read=lambda _: 1, cache=tmp_path / "db")
    with pytest.raises(rb.ProblemError, match="first point"):
        margin(R=2, S=1)
    deck.write_text("{R} {S}\n")  # while no run is stored, it can be mended
    assert margin(R=2, S=1) == 1
    deck.write_text("{S} {R}\n")
    with pytest.raises(rb.ProblemError, match=r"other contents of 'deck\.txt'"):
        margin(R=2, S=1)


@pytest.mark.slow
def test_on_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        margin = rb.command(SUBTRACT, templates={"deck.txt": "{R} {S}\n"}, read=printed_number, executor=pool)
        assert rb.analyze(rb.Problem(VARIABLES, margin), rb.FORM()).beta["g"] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arguments": "awk -f x"}, "must be a list of strings"),
        ({"arguments": ["no-such-solver"]}, "cannot be started"),
        ({"templates": "missing.inp"}, "'missing.inp', which does not exist"),
        ({"templates": {"../deck": "{R}"}}, "within the run's folder"),
        ({"templates": {"stdout.log": "{R}"}}, "two files"),
        ({"templates": {"deck": "no field\n"}}, "name no input"),
        ({"templates": {"deck": "{R} }"}}, "stray brace"),
        ({"templates": {"deck": '{"a": {R}}'}}, "write any other brace twice"),
        ({"templates": {"deck": "{R.real}"}}, "has the field"),
        ({"templates": {"deck": "{R:.3q}"}}, "has the field"),
        ({"templates": {"deck": "{Rr}"}}, "Did you mean 'R'"),
        ({"read": "out.dat"}, "read must be a function"),
        ({"timeout": 0}, "timeout, in seconds, must be"),
        ({"retries": -1}, "retries must be a whole number"),
        ({"watch": ["missing.msh"]}, "watch names 'missing.msh'"),
    ],
)
def test_refusals(change, message):
    settings = {"arguments": SUBTRACT, "templates": {"deck.txt": "{R} {S}"}, "read": printed_number} | change
    with pytest.raises(rb.ProblemError, match=message):
        rb.analyze(rb.Problem(VARIABLES, rb.command(**settings)), rb.FOSM())
