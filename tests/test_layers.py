"""Imports point down the list of layers, never up."""

import ast

from tests.helpers import ROOT

LAYERS = [
    "__main__",
    "benchmark",
    "interop",
    "plots",
    "sampling",
    "_report",
    "_storage",
    "adaptation",
    "_warmup",
    "_search",
    "kernels",
    "_tempering",
    "_moves",
    "_symmetry",
    "_map",
    "_mixture",
    "_density",
    "diagnostics",
    "targets",
    "_plan",
    "_numerics",
    "base",
]


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
            names = [argument.value for argument in node.args if isinstance(argument, ast.Constant)]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            assert name != "jaxscout", "the top level imports every layer"
            if name.startswith("jaxscout."):
                yield name.split(".")[1]


def test_every_form_of_import_is_seen():
    source = "import jaxscout.plots\nfrom jaxscout import kernels\ndef f():\n from jaxscout.base import Array"
    assert list(imported_layers(source)) == ["plots", "kernels", "base"]
    assert list(imported_layers("importlib.import_module('jaxscout.interop._pymc')")) == ["interop"]


def test_imports_point_down():
    paths = [path.relative_to(ROOT / "jaxscout") for path in (ROOT / "jaxscout").rglob("*.py")]
    assert {path.parts[0].removesuffix(".py") for path in paths} == {"__init__", *LAYERS}
    for path in paths:
        if (layer := path.parts[0].removesuffix(".py")) != "__init__":
            used = set(imported_layers((ROOT / "jaxscout" / path).read_text()))
            assert used <= set(LAYERS[LAYERS.index(layer) :]), path
