"""Fits the docstrings and signatures for the manual's reference."""

import contextlib
import re

import griffe


class ForReaders(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """A docstring ends with its example, which Markdown would take for a quotation."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"^>>> .*", "```pycon\n\\g<0>\n```", obj.docstring.value, flags=re.M | re.S)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """A default is shown by its value, and not by the name of a private constant."""
        for parameter in func.parameters:
            default = parameter.default
            if isinstance(default, griffe.ExprName | griffe.ExprAttribute) and default.canonical_name.isupper():
                with contextlib.suppress(KeyError, griffe.AliasResolutionError):  # Not a constant of the package.
                    parameter.default = func.modules_collection[default.canonical_path].value
