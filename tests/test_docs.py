"""Every example in the manual and in the docstrings runs."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import pytest

import jaxscout
from tests.helpers import ROOT, run_python, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [PAGES[0], *slow(*filter(examples, PAGES[1:]))], ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path):
    # In its own process, because examples change JAX's settings.
    prelude = (
        f"import os, warnings, jaxscout; os.chdir({str(tmp_path)!r})\n"
        "warnings.simplefilter('error', jaxscout.SamplingWarning)\n"
    )
    output = run_python("-c", prelude + "\n".join(examples(page)) + "\nprint('end')", PYTENSOR_FLAGS="cxx=")
    assert output.endswith("end\n")


@pytest.mark.slow
def test_docstring_examples():
    results = [
        doctest.testmod(
            importlib.import_module(module.name), extraglobs={"jax": jax, "jnp": jnp, "jaxscout": jaxscout}
        )
        for module in pkgutil.walk_packages(jaxscout.__path__, "jaxscout.")
    ]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_links_lead_somewhere():
    for page in PAGES:
        for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / path if path else page
            assert linked.exists(), (page.name, path)
            if heading:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    for module in ("", ".adaptation", ".benchmark", ".diagnostics", ".kernels", ".plots", ".targets"):
        for name in importlib.import_module(f"jaxscout{module}").__all__:
            assert re.search(rf"`(jaxscout\.)?{name}\b", text), name
