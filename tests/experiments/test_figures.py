"""Every study that a figure needs, and every figure, at the smoke scale."""

import sys

import numpy as np
from matplotlib.image import imread

from paper_figures.__main__ import main

NAMES = """table_1 table_1_calibrations figure_2 figure_3 true_positives calibrated_tolerance induced_prior ma1_link
self_assessment smooth_acceptance kl_against_acceptance figure_1b figure_4 seiirs_table influenza_calibrations
accuracy_against_simulations influenza_coverage scoreboard"""


def test_every_figure_is_written(tmp_path, monkeypatch):
    out = tmp_path / "figures"
    monkeypatch.setattr(sys, "argv", ["", "--scale", "smoke", "--out", str(out), "--saved", str(tmp_path)])
    main()
    assert {path.name for path in out.iterdir()} == {f"{n}.{end}" for n in NAMES.split() for end in ("png", "pdf")}
    for name in NAMES.split():
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert np.mean(imread(out / f"{name}.png")[..., :3] < 0.9) > 0.01, f"{name} is blank"
