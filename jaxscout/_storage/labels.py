"""The labels of a model's coords as JSON: numbers, text, dates, pandas' own kinds, and tuples of these."""

import datetime
import sys
import warnings
from typing import Any

import numpy as np

from jaxscout._numerics.validate import import_extra

_CALENDAR = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


def encode_label(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"numpy": [label.dtype.str, int(label.astype(np.int64))]}
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or type(label) in (str, int, float, bool):
        return label
    if isinstance(label, tuple):
        return [encode_label(item) for item in label]
    if (pandas := sys.modules.get("pandas")) is not None:
        if isinstance(label, pandas.Timestamp):
            return {"Timestamp": [label.isoformat(), getattr(label.tz, "key", None)]}
        if isinstance(label, pandas.Timedelta):
            return {"Timedelta": [label.isoformat()]}
        if isinstance(label, pandas.Period):
            return {"Period": [str(label), label.freqstr]}
        if isinstance(label, pandas.Interval):
            return {"Interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    for kind, cls in _CALENDAR.items():
        if type(label) is cls:
            return {kind: [label.isoformat()]}  # type: ignore[attr-defined]
    if isinstance(label, datetime.timedelta):
        return {"timedelta": [label.days, label.seconds, label.microseconds]}
    warnings.warn(
        f"Labels of type {type(label).__name__} are saved as text, and will not match the model's once"
        " loaded. Use numbers, strings or dates as coords.",
        stacklevel=2,
    )
    return str(label)


def decode_label(node: Any) -> Any:
    if not isinstance(node, dict):
        return tuple(map(decode_label, node)) if isinstance(node, list) else node
    ((kind, parts),) = node.items()
    if kind == "numpy":
        return np.array(parts[1]).astype(parts[0])[()]
    if kind == "timedelta":
        return datetime.timedelta(*parts)
    if kind in _CALENDAR:
        return _CALENDAR[kind].fromisoformat(*parts)  # type: ignore[attr-defined]
    pandas = import_extra("pandas", extra="arviz")
    if kind == "Timestamp":
        return pandas.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pandas.Timestamp(parts[0])
    make = {"Timedelta": pandas.Timedelta, "Period": pandas.Period, "Interval": pandas.Interval}[kind]
    return make(*map(decode_label, parts))
