import json
import sys

import numpy as np
import pytest
from PIL import Image


@pytest.fixture(autouse=True)
def matrix(thalweg):
    np.save("A.npy", np.diag([2.0, 50.0]))


def test_analyze_reports_in_words_or_json(thalweg):
    assert "below 0.04" in thalweg("analyze", "A.npy").out
    assert json.loads(thalweg("analyze", "A.npy", "--json").out)["condition"] == 25
    np.save("A.npy", [[1, 2], [3, 4]])
    assert thalweg("analyze", "A.npy").code == 2


def test_solve_draws_its_residual(thalweg):
    assert thalweg("solve", "A.npy", "--plot", "out.png").code == 0
    with Image.open("out.png") as picture:
        assert (0, 0x72, 0xB2) in {
            colour for _, colour in picture.convert("RGB").getcolors(1 << 20)
        }
    assert thalweg("solve", "A.npy", "--plot", "out.doc").code == 2


def test_the_bar_shows_only_on_a_terminal(thalweg, monkeypatch):
    assert thalweg("solve", "A.npy").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in thalweg("solve", "A.npy").err


@pytest.mark.slow
def test_the_demo_draws_the_classical_cases(thalweg, tmp_path):
    assert thalweg("demo", "--size", 5, "--plot", "cases").code == 0
    drawn = {path.stem for path in (tmp_path / "cases").glob("*.png")}
    assert drawn == {"narrow-bowl", "tilted-bowl", "wide-bowl", "gaussian-well"}
