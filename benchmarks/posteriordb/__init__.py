"""The posteriors of posteriordb (stan-dev/posteriordb), as its own Stan programs, which are read in place.

Set JAXSCOUT_POSTERIORDB to a checkout of it.
"""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import common

ROOT = Path(os.environ.get("JAXSCOUT_POSTERIORDB", common.DATA / "posteriordb")) / "posterior_database"


def _found(*parts: str) -> Path:
    if not (path := ROOT.joinpath(*parts)).exists():
        raise FileNotFoundError(f"There is no {path}: set JAXSCOUT_POSTERIORDB to a checkout of posteriordb.")
    return path


def _unzipped(*parts: str) -> Any:
    with zipfile.ZipFile(_found(*parts)) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def names() -> list[str]:
    return sorted(path.stem for path in (ROOT / "posteriors").glob("*.json"))


def data_set(name: str) -> dict[str, Any]:
    return _unzipped("data", "data", f"{name}.json.zip")


def reference_draws(name: str) -> list[dict[str, list[float]]] | None:
    """For each chain, the draws of each element, such as ``beta[1]``. Not every posterior has them."""
    parts = "reference_posteriors", "draws", "draws", f"{name}.json.zip"
    return _unzipped(*parts) if ROOT.joinpath(*parts).exists() else None


class Posterior(NamedTuple):
    """`model` is a `bridgestan.StanModel`.

    `elements` name the columns of its parameters' draws, once those are sorted by name and flattened.
    """

    model: Any
    parameters: list[str]
    elements: list[str]


def load(name: str) -> Posterior:
    """Without its generated quantities, so that no sampler is timed on them."""
    import stanli

    info = json.loads(_found("posteriors", f"{name}.json").read_text())
    code = _found("models", "stan", f"{info['model_name']}.stan").read_text("utf-8")
    code = re.split(r"^\s*generated\s+quantities", code, flags=re.MULTILINE)[0]
    model = stanli.bridgestan_model(stan_code=code, data=data_set(info["data_name"]))
    indexed = sorted((each[0], [*map(int, each[1:])]) for each in (n.split(".") for n in model.param_names()))
    elements = [f"{variable}{index or ''}".replace(" ", "") for variable, index in indexed]
    return Posterior(model, sorted({variable for variable, _ in indexed}), elements)
