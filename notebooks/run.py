"""Run the notebooks, and save their outputs in place."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def run(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
    if save:
        # Progress bars and other libraries' notices, with their local paths, are not worth keeping.
        for cell in notebook.cells:
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", default=[""], help="how the names begin; by default all")
    parser.add_argument("--quick", action="store_true", help="at reduced size, and without saving")
    arguments = parser.parse_args()
    paths = sorted(path for prefix in arguments.prefixes for path in FOLDER.glob(f"{prefix}*.ipynb"))
    if not paths:
        parser.error(f"no notebook's name begins with any of {arguments.prefixes}")
    os.environ["JAXSCOUT_QUICK"] = "1" if arguments.quick else ""
    # Saved outputs hold timings, so those runs take turns.
    with ThreadPoolExecutor(2 if arguments.quick else 1) as pool:
        list(pool.map(lambda path: run(path, save=not arguments.quick), paths))


if __name__ == "__main__":
    main()
