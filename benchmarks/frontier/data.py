'''The published data sets of three problems, which are not shipped.

JAXSCOUT_FRONTIER names a text file. In it, each set's name is followed by its numbers in triple quotes, as in
``COAL """4 5 4 0"""``.

- ``PUPILS``: the correlations of nine tests of 145 pupils, below the diagonal and row by row. They are from
  Holzinger and Swineford (1939), as in R's `Harman74.cor`, in the order: paragraph comprehension, counting
  dots, visual perception, cubes, flags, sentence completion, word meaning, addition, straight and curved
  capitals.
- ``K2_24``: 32 rows of time (BJD - 2454833), radial velocity and its error (m/s). They are from Petigura and
  others (2016), as shipped with RadVel.
- ``COAL``: the British coal-mining disasters in each year from 1851 to 1961. They are from Jarrett (1979), as
  in PyMC's examples.
'''

import os
import re
from pathlib import Path

import numpy as np

from benchmarks import common

FILE = Path(os.environ.get("JAXSCOUT_FRONTIER", common.DATA / "frontier.py"))


def read(name: str) -> np.ndarray:
    found = FILE.is_file() and re.search(rf'{name}[^"]*"""(.*?)"""', FILE.read_text(), re.DOTALL)
    if not found:
        raise FileNotFoundError(
            f"Set JAXSCOUT_FRONTIER to a file that holds {name}, as {__name__} describes."
        )
    return np.array(found[1].split(), float)
