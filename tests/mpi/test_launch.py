"""Starts real ranks. Each runs the on_ranks_* files, which a plain pytest does not collect."""

import importlib.util
import re
import sys
from pathlib import Path

import pytest

import thalweg as tw
from launcher import launch, mpiexec
from problems import ROOT

pytestmark = pytest.mark.skipif(
    not (mpiexec() and importlib.util.find_spec("mpi4py")), reason="needs MPI and mpi4py"
)

# With this, an error on one rank ends them all.
PYTHON = sys.executable, "-m", "mpi4py"


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parent.glob("on_ranks_*.py")), ids=lambda path: path.stem
)
def test_on_ranks(file, ranks, tmp_path):
    settings = "-qx", "-p", "no:cacheprovider", "--tb=short", file
    output = launch(ranks, *PYTHON, "-m", "pytest", *settings, seconds=400, cwd=tmp_path)
    assert output.count("passed") == ranks


def test_the_example_gives_the_same_answer_on_any_number_of_ranks():
    example = ROOT / "examples" / "split_data.py"
    alone, shared = (launch(ranks, *PYTHON, example, seconds=120) for ranks in (1, 2))
    assert alone.startswith("Converged")
    assert shared.splitlines()[1:] == alone.splitlines()[1:] != []


def test_the_samples_in_the_docs(tmp_path):
    page = (ROOT / "docs" / "mpi.md").read_text("utf-8")
    code = "".join(re.findall(r"^```python title=.*?\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    assert launch(2, *PYTHON, "-c", code, seconds=120, cwd=tmp_path).count("True") == 4


def test_a_missing_mpi4py_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(ImportError, match=r"comm needs mpi4py.*\[mpi\]"):
        tw.solve([[1]], [1], comm=object())
