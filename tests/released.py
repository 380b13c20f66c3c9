"""The record of what has been released: each module's names, with their methods, arguments and defaults.

Run this file at each release, to add what is new to the record. It never removes anything.
"""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

RECORD = Path(__file__).with_suffix(".json")
PACKAGES = ["skttemu", "skttemu.datasets", "skttemu.registers"]


def arguments(function):
    """Each as Python writes it without its type, with a * before those that need their keyword."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
        for each in parameters
        if each.name != "self"
    ]


def interface(name, thing):
    """By dotted name, the arguments of a function, or of a class and its own public methods."""
    if not inspect.isclass(thing):
        return {name: arguments(thing) if inspect.isfunction(thing) else []}
    # Users do not make a History, but are given one.
    found = {name: [] if issubclass(thing, BaseException) or thing.__name__ == "History" else arguments(thing)}
    for kind in reversed(thing.__mro__):
        if kind.__module__.startswith("skttemu"):
            for member in vars(kind):
                if not member.startswith(("_", "set_")):
                    value = getattr(thing, member)
                    found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else []
    return found


def current():
    """The names by module, and the interfaces of those that the packages export."""
    modules, interfaces = {}, {}
    for package in map(importlib.import_module, PACKAGES):
        modules[package.__name__] = sorted(package.__all__)
        for name in package.__all__:
            interfaces |= interface(f"{package.__name__}:{name}", getattr(package, name))
    adhd = importlib.import_module("skttemu.registers.adhd")
    interfaces |= {f"{adhd.__name__}:{name}": arguments(getattr(adhd, name)) for name in ("builder", "covariates")}
    exported = {name for names in modules.values() for name in names} - {"adhd"}
    for found in pkgutil.walk_packages(importlib.import_module("skttemu").__path__, "skttemu."):
        if "._" not in found.name and found.name not in modules:
            module = importlib.import_module(found.name)
            names = exported & set(vars(module))
            modules[found.name] = sorted(
                name for name in names if getattr(getattr(module, name), "__module__", "").startswith(found.name)
            )
    return {"modules": modules, "interfaces": interfaces}


def add_to_record():
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {"modules": {}, "interfaces": {}}
    now = current()
    for module, names in now["modules"].items():
        record["modules"][module] = sorted({*record["modules"].get(module, []), *names})
    record["interfaces"] |= now["interfaces"]
    parts = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(entries.items())) + "\n}"
        for part, entries in record.items()
    ]
    RECORD.write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    add_to_record()
