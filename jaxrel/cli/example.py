"""jaxrel example"""

import os
import re
from typing import Annotated

import typer

from jaxrel import examples
from jaxrel.errors import ModelError, suggest
from jaxrel.terminal import printable
from jaxrel.writing import write_atomically


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Where to copy it.  [default: NAME.yaml]")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite a file of that name.")] = False,
) -> None:
    """List the bundled models, or copy one out to edit."""
    if name is None:
        if out is not None or force:
            raise ModelError(f"name the example to copy. {suggest('', examples.names())}")
        width = max(map(len, examples.names()))
        for known in examples.names():
            title = re.search(r"^name: *(.*)", examples.file(known).read_text(encoding="utf-8"), re.MULTILINE)
            print(f"{known:{width}}  {title[1].strip(chr(34)) if title else ''}".rstrip())
        print("\nRun one with 'jaxrel run NAME', or copy it out with 'jaxrel example NAME'.")
        return
    name = name.removesuffix(".yaml")
    if name not in examples.names():
        raise ModelError(f"there is no example '{name}'. {suggest(name, examples.names())}")
    target = f"{name}.yaml" if out is None else out
    if os.path.lexists(target) and not force:
        raise ModelError("the file exists. Name another with --out, or overwrite it with --force", file=target)
    write_atomically(target, examples.file(name).read_bytes())
    print(printable(f"Wrote {target}"))
    # The examples that it names as assemblies must lie beside it.
    text = examples.file(name).read_text(encoding="utf-8")
    for named in re.findall(r"^[^#]*?\bfile: ([\w-]+)\.yaml", text, re.MULTILINE):
        beside = os.path.join(os.path.dirname(target), f"{named}.yaml")
        if os.path.lexists(beside):
            print(printable(f"It uses {beside}, which is there already"))
        else:
            write_atomically(beside, examples.file(named).read_bytes())
            print(printable(f"Wrote {beside}, which it uses"))
