"""The comparisons of examples/approximations, at small sizes."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import launcher

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "approximations"


def table(script, *arguments, ranks=1):
    """The numbers in each row of the first table of that name that the script prints."""
    pytest.importorskip("matplotlib")
    command = [*launcher(ranks), sys.executable, FOLDER / script, *arguments]
    text = subprocess.run(command, check=True, capture_output=True, text=True, stdin=subprocess.DEVNULL).stdout
    rows = reversed(re.findall(r"^\| (.+?) \|(.*)$", text, flags=re.MULTILINE))
    return {name: [float(number) for number in re.findall(r"-?\d+\.\d+", rest)] for name, rest in rows}


def test_slices(tmp_path):
    errors = table("slices.py", tmp_path)
    assert errors["hamimeche-lewis"] == [0, 0, 0]
    assert errors["one-third-two-thirds"][2] < errors["log-normal"][2] / 10 < errors["symmetric-gaussian"][2] / 10


@pytest.mark.slow
@pytest.mark.ranks
def test_fits(tmp_path):
    pytest.importorskip("camb")
    full = table("full_sky.py", tmp_path, "--count=30")
    biased = {name for name, row in full.items() if row and "," not in name and abs(row[6]) > 0.1}
    assert biased == {"symmetric-gaussian", "improper-gaussian", "log-normal"}
    cut = table("cut_sky.py", tmp_path, "--nside=128", "--count=101", ranks=2)
    assert cut["hamimeche-lewis"][:4] == pytest.approx([0, 0, 1, 1], abs=0.3)
    assert cut["fiducial-gaussian, 15% low"][4] == pytest.approx(0.85, abs=0.01)
    assert cut["hamimeche-lewis, 15% low"][4] == pytest.approx(1, abs=0.01)
