"""``python -m jaxscout TARGET``: sample a ready target, and print its summary beside the truth."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxscout import plots, targets
from jaxscout._report.result import Result
from jaxscout._report.summary import Summary
from jaxscout.base import SamplingWarning
from jaxscout.sampling._arguments import METHODS
from jaxscout.sampling._sample import sample

_TARGETS = [name for name in targets.__all__ if name not in ("Target", "rescaled")]


def _beside_truth(result: Result, target: targets.Target) -> Summary:
    rows = {}
    for index, (name, row) in enumerate(result.summary().items()):
        rows[name] = {"mean": row["mean"]}
        if target.mean is not None and target.second_moment is not None:
            true_sd = np.sqrt(target.second_moment[index] - target.mean[index] ** 2)
            rows[name] |= {"true mean": target.mean[index], "sd": row["sd"], "true sd": true_sd}
        rows[name] |= {column: row[column] for column in ("sd", "mcse_mean", "ess_bulk", "r_hat")}
    return Summary(rows)


def _save_plot(result: Result, target: targets.Target, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 6), layout="constrained")
    if target.dim == 2:
        plots.draws(result, target.logdensity_fn, ax=figure.subplots())
    else:
        shown = min(target.dim, 5)
        plots.pairs(result, axes=figure.subplots(shown, shown))
    figure.suptitle(f"{target.name}, by {result.method}")
    figure.savefig(path, dpi=120)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxscout", description=__doc__)
    parser.add_argument("target", choices=_TARGETS, metavar="TARGET", help=", ".join(_TARGETS))
    parser.add_argument("--method", choices=METHODS, default="atlas", metavar="M", help=", ".join(METHODS))
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="save a picture of the draws, as .png, .pdf or .svg"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    if arguments.plot and not (
        arguments.plot.parent.is_dir() and arguments.plot.suffix.lower() in (".png", ".pdf", ".svg", ".jpg")
    ):
        parser.error(
            f"--plot needs a .png, .pdf, .svg or .jpg file in a folder that exists; got {arguments.plot}"
        )

    target = getattr(targets, arguments.target)()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # they are printed below
        result = sample(arguments.seed, target.logdensity_fn, np.zeros(target.dim), method=arguments.method)
    print(f"{target.name}, by {result.method}: {result.num_evaluations:,} evaluations")
    print(_beside_truth(result, target))
    if result.modes is not None:
        truth = "" if target.log_evidence is None else f" (true {target.log_evidence:g})"
        print(
            f"modes: {len(result.modes)}; log evidence: {result.log_evidence:.4f} +-"
            f" {result.log_evidence_se:.4f}{truth}"
        )
    if result.method in ("dm", "scout"):
        print(f"Note: {result.method} never stops adapting, which biases its draws.")
    for sentence in result.warnings:
        print(f"Warning: {sentence}", file=sys.stderr)
    if arguments.plot:
        _save_plot(result, target, arguments.plot)


if __name__ == "__main__":
    main()
