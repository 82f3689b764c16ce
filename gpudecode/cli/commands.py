"""Adjusts two things that newer versions of Typer do.

They show a switch as `<bool>` in --help, as if it took a value. And they import pydantic to check even a value that
is absent or needs no conversion, which takes longer than a small job does.
"""

from functools import partial
from typing import Any

from typer.core import TyperCommand, TyperGroup


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _adjusted(super().get_params(ctx))


class Commands(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _adjusted(super().get_params(ctx))


def _adjusted(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if hasattr(parameter, "get_runtime_param"):
            parameter.process_value = partial(_process_value, parameter)
        if parameter.param_type_name == "argument":
            usage = parameter.metavar if parameter.required else f"[{parameter.metavar}]"
            parameter.get_usage_pieces = lambda ctx, usage=usage: [usage]
        if parameter.param_type_name == "argument" or parameter.is_flag:
            parameter.display_type_rich = lambda ctx: ""
    return parameters


def _process_value(parameter: Any, ctx: Any, value: Any) -> Any:
    is_text = getattr(getattr(parameter, "type_descriptor", None), "annotation", None) in (str, list[str])
    is_missing = value in (None, (), [])
    is_as_given = not parameter.required if is_missing else is_text or isinstance(value, bool)
    if not is_as_given:
        return type(parameter).process_value(parameter, ctx, value)
    return parameter.callback(ctx, parameter, value) if parameter.callback else value
