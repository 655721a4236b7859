"""Every code block of the README and the manual, in order, page by page."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

from jaxrbdo.cli import main

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if "```" in page.read_text(encoding="utf-8")]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[+-]?\d+)?")


def assert_same_but_for_noise(text, expected, rel):
    """Sampled figures move in their last digits between processors, and counts of evaluations by more."""
    assert (
        re.sub(r"[\s-]+", " ", NUMBER.sub("#", text)).strip()
        == re.sub(r"[\s-]+", " ", NUMBER.sub("#", expected)).strip()
    )
    found, wanted = ([float(x) for x in NUMBER.findall(own) if "," not in x] for own in (text, expected))
    assert found == pytest.approx(wanted, rel=rel, abs=1e-3)


def run_shell(block):
    subprocess.run(["bash", "-n"], input=block, text=True, check=True)
    for words in (shlex.split(line, comments=True) for line in block.splitlines()):
        if words[:1] == ["jaxrbdo"]:
            assert main(words[1:]) == 0
        elif words[:1] == ["make"]:  # these install and test, so they are only planned
            subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "sh":
            run_shell(block)
        else:
            assert language == "text"
            assert_same_but_for_noise(capsys.readouterr().out, block, 2e-3)
    pyplot.close("all")


@pytest.mark.slow
def test_the_validation_page_is_current():
    command = [sys.executable, "-m", "benchmarks.validation"]
    text = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    assert_same_but_for_noise(text, (ROOT / "docs" / "validation.md").read_text(encoding="utf-8"), 3e-3)
