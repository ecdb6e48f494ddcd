"""For the manual's reference: a docstring ends with its example, which Markdown would take for a quotation."""

import re

import griffe


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^>>> .*", "```pycon\n\\g<0>\n```", obj.docstring.value, flags=re.M | re.S)
