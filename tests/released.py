"""How the fixtures of released versions are recorded and compared."""

import inspect
from operator import attrgetter

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from typer.main import get_command

import raykern
from raykern.cli.app import app


def public_signatures():
    """For every public function, class, method and command: [name, kind, default] of each input."""
    found = {}
    for module in raykern, raykern.kernels, raykern.search:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _parameters(value)
            for member, method in inspect.getmembers(value, inspect.isfunction):
                ours = method.__module__.startswith("raykern")
                if ours and (not member.startswith("_") or member == "__call__"):
                    found[f"{path}.{member}"] = _parameters(method)[1:]
    for name, command in get_command(app).commands.items():
        found[f"raykern {name}"] = [
            [flag, "flag" if flag.startswith("-") else "position", _default(option)]
            for option in command.params
            for flag in option.opts
        ]
    return found


def _default(option):
    return None if option.required else repr(option.default)


def _parameters(function):
    return [
        [
            p.name,
            "keyword" if p.kind == p.KEYWORD_ONLY else "position",
            None if p.default is p.empty else repr(p.default),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def answer(subject, call):
    """The result of a recorded call or attribute, as JSON holds it."""
    value = attrgetter(call["name"])(subject)
    if "arguments" in call:
        arguments = [pd.DataFrame(a) if isinstance(a, dict) else a for a in call["arguments"]]
        value = value(*arguments, **call.get("options", {}))
    if isinstance(value, pd.DataFrame):
        words = value.select_dtypes(exclude=float).astype(str).to_numpy().tolist()
        return {"words": words, "numbers": value.select_dtypes(float).to_numpy().tolist()}
    if value is subject:
        return {}
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return {"numbers": array.tolist()}
    return {"words": array.astype(str).tolist()}


def assert_same_answers(subject, calls):
    for call in calls:
        found = answer(subject, call)
        assert found.get("words") == call.get("words"), call["name"]
        expected = call.get("numbers", [])
        # Some fixtures have a ridge of 3e-9, with which another BLAS moves the sixth digit.
        assert_allclose(found.get("numbers", []), expected, atol=1e-5, err_msg=call["name"])
