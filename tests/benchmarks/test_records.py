"""The manual's figures come from the records."""

import argparse

import pytest

from benchmarks import figures, records
from benchmarks.posteriordb import tables


@pytest.mark.parametrize("page", figures.PAGES, ids=lambda page: page.name)
def test_the_pages_hold_what_make_figures_would_write(page):
    assert figures.written(page.read_text()) == page.read_text(), "run `make figures`"


def test_an_edited_figure_is_seen():
    text = figures.PAGES[0].read_text()
    assert figures.written(edited := text.replace("<!-- end -->", "0<!-- end -->", 1)) == text != edited


def test_cells_are_saved_as_they_finish_and_only_the_missing_or_named_are_run(tmp_path):
    calls = []

    def cell(name):
        calls.append(name)
        if calls == ["a", "b"]:
            raise KeyboardInterrupt
        return {"name": name}

    def run(redo=None):
        arguments = argparse.Namespace(quick=False, results=tmp_path, redo=redo)
        records.measure(arguments, "table", {name: lambda name=name: cell(name) for name in "ab"})

    with pytest.raises(KeyboardInterrupt):
        run()
    assert set(records.load("table", tmp_path)["a"]) == {"row", "commit", "machine"}
    for redo in (None, None, ["a"], []):
        run(redo)
    assert calls == ["a", "b", "b", "a", "a", "b"]


def test_the_median_of_seeds_hides_no_wrong_run_and_no_warning():
    def run(evaluations, seconds, right=True, warned=""):
        return {"evaluations": evaluations, "ESS": 10, "seconds": seconds, "right": right, "warned": warned}

    unfinished = {"failure": "unfinished"}
    row = tables.median([run(500, 1), unfinished, run(100, 4, False, "stuck")])
    assert (row["evaluations"], row["seconds"], row["right"], row["warned"]) == (500, 4, False, "stuck")
    assert "failure" in tables.median([unfinished, run(100, 1), unfinished])
