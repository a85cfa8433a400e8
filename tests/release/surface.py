"""The names that the manual shows, as plain data. `python -m tests.release.surface FILE` pins a release's."""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

MODULES = ["", ".adaptation", ".benchmark", ".diagnostics", ".kernels", ".plots", ".targets"]


def _default(value):
    if value is inspect.Parameter.empty:
        return None
    return "a function" if inspect.isfunction(value) else repr(value)


def parameters(function):
    return [
        [parameter.name, parameter.kind.name, _default(parameter.default)]
        for parameter in inspect.signature(function).parameters.values()
        if not parameter.name.startswith("_")
    ]


def _describe(name, value):
    import jaxscout

    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        yield name, {}
        return
    yield name, {"parameters": parameters(value), "tuple": list(getattr(value, "_fields", []))}
    if isinstance(value, jaxscout.base.Sampler):
        parts = {"init": value.init, "build_kernel": value.build_kernel, "kernel": value.build_kernel()}
        yield from ((f"{name}.{part}", {"parameters": parameters(fn)}) for part, fn in parts.items())
    elif inspect.isclass(value):
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in vars(value):
            if not member.startswith("_") and member not in fields and callable(getattr(value, member)):
                yield f"{name}.{member}", {"parameters": parameters(getattr(value, member))}


def surface():
    import jaxscout

    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"jaxscout{suffix}")
        for name in module.__all__:
            found.update(_describe(f"jaxscout{suffix}.{name}", getattr(module, name)))
    found["atlas_adaptation.run"] = {"parameters": parameters(jaxscout.atlas_adaptation(sum).run)}
    found["bank_adaptation.run"] = {"parameters": parameters(jaxscout.bank_adaptation(jaxscout.dm, sum).run)}
    found["ladder_adaptation.run"] = {"parameters": parameters(jaxscout.ladder_adaptation(sum).run)}
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
