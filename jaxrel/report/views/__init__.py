"""One module for each type of result, named after it: `Result` has result.py, and `CutSets` would have cut_sets.py.

A view defines functions of the result:

    title(result) -> str            one line, which heads the output
    data(result) -> dict            its keys in the JSON; Estimates, arrays and infinities may be left as they are
    tables(result) -> list[Table]   the first is the main one, which CSV and pandas get
    charts(result) -> list[Chart]   optional, as are the rest
    notes(result) -> list[str]      besides the result's own
    headline(result)                pairs of a name and an Estimate, for the top of a page
    shading(result)                 a `Shading` for the block diagram, or None
    subject(result)                 the model to draw and describe, if not `result.model`
    further_sections(result, progress)   more that a page or a workbook is to hold

The result's `model`, `notes`, `seed`, `stories`, `device` and `interrupted` are reported without the view's help,
where it has them.
"""

import importlib
import importlib.util
import re
from types import ModuleType


def view_of(result: object) -> ModuleType:
    # By name, so that showing one result imports no other analysis.
    for kind in type(result).__mro__:
        module = f"{__name__}.{re.sub(r'(?<=[a-z0-9])(?=[A-Z])', '_', kind.__name__).lower()}"
        if importlib.util.find_spec(module):
            return importlib.import_module(module)
    raise TypeError(f"{type(result).__name__} is not a result that jaxrel can show")
