"""jaxrel check"""

from jaxrel.cli.common.shared import lists_parts
from jaxrel.cli.common.source import Source
from jaxrel.showing import Shown


@lists_parts
def check(source: Source) -> Shown:
    """Validate a model, and say what was understood and which engine fits."""
    from jaxrel.analysis.check import check

    written = source.written()
    return check(source.changed(written, source.scenario), written)
