"""The public interface of whichever lfgibbs_ray is imported, as JSON, and what a later one breaks of it.

The interface is flat: each name, member and command maps to its arguments, or to None if it takes no call.
"""

import dataclasses
import inspect
import runpy
import sys
import typing
from unittest import mock

import click

import lfgibbs_ray as lf

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "argument")


def arguments_of(function):
    arguments = {}
    for name, own in inspect.signature(function).parameters.items():
        given, variadic = own.default is not own.empty, own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
        arguments[name] = {"kind": own.kind.name, "required": not (given or variadic)}
        arguments[name] |= {"default": repr(own.default)} if given else {}
    return arguments


def _with_members(label, value):
    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return {label: None}
    found = {label: arguments_of(value)}
    if inspect.isclass(value):
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for name in sorted(name for name in {*dir(value), *fields} if not name.startswith("_")):
            member = getattr(value, name, None)
            found[f"{label}.{name}"] = arguments_of(member) if callable(member) else None
    return found


def python_interface():
    found = {"lf.__version__": None} if hasattr(lf, "__version__") else {}
    for prefix, module in (("lf", lf), ("lf.families", lf.families)):
        for name in module.__all__:
            found |= _with_members(f"{prefix}.{name}", getattr(module, name))
    fit = _with_members("lf.state_space()", typing.get_type_hints(lf.state_space)["return"])
    return found | fit | {"lf.state_space()": None}  # users get one, and never make one


def _flag(parameter):
    info, kind = parameter.to_info_dict(), parameter.type
    switch = info.get("is_flag", False)
    described = {
        "kind": "switch" if switch else parameter.param_type_name,
        "required": parameter.required,
        "default": repr(bool(info["default"]) if switch else info["default"]),
        "type": kind.name.removesuffix(" range"),
        "values": "any number" if parameter.multiple or parameter.nargs < 0 else parameter.nargs,
        "choices": list(kind.choices) if isinstance(kind, click.Choice) else None,
        "min": getattr(kind, "min", None),
        "max": getattr(kind, "max", None),
    }
    return {key: value for key, value in described.items() if value is not None}


def command_interface(label, command, parent=None):
    context = click.Context(command, parent, **command.context_settings)
    parameters = command.get_params(context)
    positional = [own for own in parameters if isinstance(own, click.Argument)]
    flags = {
        name: own for own in parameters if own not in positional for name in own.opts + own.secondary_opts
    }
    found = {
        label: {f"argument {at + 1}": _flag(own) for at, own in enumerate(positional)}
        | {name: _flag(flags[name]) for name in sorted(flags)}
    }
    for name, own in getattr(command, "commands", {}).items():
        found |= command_interface(f"{label} {name}", own, context)
    return found


def _command_behind(run, target):
    """Start a program as a shell would, and stop it where its command would begin to work."""
    with (
        mock.patch.object(click.Command, "main", autospec=True) as main,
        mock.patch.object(sys, "path", list(sys.path)),
    ):
        run(target, run_name="__main__")
    return main.call_args.args[0]


def interface(scripts):
    found = python_interface() | command_interface(
        "lfgibbs", _command_behind(runpy.run_module, "lfgibbs_ray")
    )
    for path in scripts:
        label = f"scripts/{path.name}"
        if path.suffix == ".py":
            found |= command_interface(label, _command_behind(runpy.run_path, str(path)))
        else:
            found[label] = None
    return found


def _argument_breaks(old, new):
    for key in ("kind", "type", "values"):
        if old.get(key) != new.get(key):
            yield f"changed its {key}"
    if new["required"] and not old["required"]:
        yield "is now required"
    elif not old["required"] and new.get("default") not in (old.get("default"), "None"):
        yield "changed its default"  # None means "chosen for you"
    if "choices" in new and not set(old.get("choices", ())) <= set(new["choices"]):
        yield "lost a choice"
    far = float("inf")
    if new.get("min", -far) > old.get("min", -far) or new.get("max", far) < old.get("max", far):
        yield "takes a narrower range"


def _call_breaks(old, new):
    for name, argument in old.items():
        faults = _argument_breaks(argument, new[name]) if name in new else ["is gone"]
        yield from (f"{name} {fault}" for fault in faults)
    yield from (f"{name} is new and required" for name in new if name not in old and new[name]["required"])
    kept = [name for name in old if name in new]
    positional = [name for name in kept if old[name]["kind"] in _POSITIONAL]
    if kept != [name for name in new if name in old] or positional != list(new)[: len(positional)]:
        yield "the order changed"


def breaks(old, new):
    """Each way in which a program written against `old` could fail with `new`."""
    found = []
    for label, arguments in old.items():
        if label not in new:
            found.append(f"{label} is gone")
        elif (arguments is None) != (new[label] is None):
            found.append(f"{label} changed between a value and a function")
        elif arguments is not None:
            found += [f"{label}: {fault}" for fault in _call_breaks(arguments, new[label])]
    return found
