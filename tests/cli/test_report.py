import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from made_up import result_of
from numpy_runs import box, run_of

NAME, TEST = "<script>", '"><img src=x>$\\frac$ 名'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    from nabc_jax.cli.main import main

    path = tmp_path_factory.mktemp("report") / "run.nc"
    run_of(box(**{NAME: (-1, 1), "b": (-1, 1)}), lambda theta: {TEST: theta["b"]}).save(path)
    assert main(["report", str(path)]) == 0
    return path.with_suffix(".html")


def assert_whole_and_inert(page):
    assert f"do not identify a change in '{NAME}'" in page.text and f"Posterior of {NAME}" in page.text
    assert f"Test {TEST}" in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "a"}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 9 and all(source.startswith("data:image/png;base64,iVBOR") for source in sources)


def test_the_page_is_self_contained_and_names_stay_text(page):
    assert_whole_and_inert(Page(page.read_text("utf-8")))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_reads_it_so_too(page, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)  # the sandbox refuses root
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", page.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert_whole_and_inert(Page(done.stdout))


def test_a_run_with_no_draws_has_a_page(nabc):
    result_of({"x": np.zeros(0)}, tests={}, stop_reason="interrupted").save("run.nc")
    found = nabc("report run.nc --out page.html --json").json
    assert (found["report"], found["ok"], found["diagnostics"][0]["name"]) == ("page.html", False, "run")
    assert "FAILED" in Path("page.html").read_text("utf-8")


def test_bad_input_writes_nothing(nabc):
    Path("text.nc").write_text("1,2\n")
    result_of({"x": np.zeros(0)}, tests={}).save("run.html")
    nabc("report missing.nc").assert_refused("Cannot read")
    nabc("report .").assert_refused("folder")
    nabc("report text.nc").assert_refused("not a result file")
    nabc("report run.html").assert_refused("would overwrite")
    nabc("report run.html --out no/page.html").assert_refused("does not exist")
    assert sorted(os.listdir()) == ["run.html", "text.nc"]


def test_fit_prints_each_finding_once(nabc):
    np.savetxt("x.txt", np.random.default_rng(0).gamma(20, 0.05, 40))
    done = nabc("fit exponential x.txt --draws 500 --json --prior scale=uniform(0.2,1.1)")
    assert {"distribution", "prior"} <= {check["name"] for check in done.json["diagnostics"] if not check["passed"]}
    assert done.err.count("are not exponential") == done.err.count("piles against") == 1
    assert "Check failed (prior)" not in done.err
