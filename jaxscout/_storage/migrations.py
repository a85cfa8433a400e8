"""Bringing the records of older files up to date.

To change what is stored, raise `VERSION`, and add the step from the last version to `STEPS`.
"""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]

VERSION = 1

# Each takes any one record from the version that it is listed under to the next.
STEPS: dict[int, Callable[[Record], Record]] = {}


def migrate(record: Record, version: int) -> Record:
    for step in range(version, VERSION):
        record = STEPS[step](record)
    return record
