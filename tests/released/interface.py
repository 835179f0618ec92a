"""The public interface as plain data. `python tests/released/interface.py` prints it."""

import dataclasses
import enum
import inspect
import json

import typer.main

import tsjax as ts
from tsjax import cli, plot


def parameters(function):
    def default(value):
        return "required" if value is inspect.Parameter.empty else repr(value)

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if p.name[0] != "_"]


def members(kind):
    if issubclass(kind, enum.Enum):
        return {member.name: member.value for member in kind}
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = [*fields, *dir(kind)]
    public = sorted({name for name in names if name[0] != "_" or name == "__call__"})
    methods = [name for name in public if inspect.isroutine(getattr(kind, name, None))]
    own = [name for name in methods if name not in ("count", "index")]
    return dict.fromkeys(public) | {
        name: parameters(getattr(kind, name))
        for name in own
        if name != "__call__" or issubclass(kind, ts.AbstractAlgorithm)
    }


def library():
    found = {}
    for prefix, module in {"": ts, "plot.": plot, "presets.": ts.presets}.items():
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                found[name] = None
            elif inspect.isclass(thing):
                found |= {f"{name}.{member}": value for member, value in members(thing).items()}
                if not issubclass(thing, enum.Enum):
                    made = thing.__new__ if issubclass(thing, tuple) else thing.__init__
                    found[name] = parameters(made)[1:]
            elif callable(thing):
                found[prefix + name] = parameters(thing)
            else:
                found[prefix + name] = thing if isinstance(thing, float) else None
    return found


def commands():
    return {
        f"{name} {flag}": [repr(option.default), option.required, option.multiple]
        for name, command in typer.main.get_command(cli._app).commands.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (library() | commands()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
