"""Runs the examples of the README and of docs/, each page in a scratch folder of its own.

- A `yaml` block that begins with `# NAME.yaml`, and any block with a `title="NAME"`, are written to that folder.
- The `python` blocks of a page run in order, in one namespace.
- In a `console` block, each `$ jaxrel ...` runs, and must print what follows. It prints as on a terminal: see `--all`.
- A `sh` block installs, or starts long work that other tests cover. Its scripts, modules and options must exist.
- No other block may hold a command or Python.

What follows is standard error, then standard output; a command shown with nothing under it need only succeed. A line
`...` skips any lines. A command must exit with 2 if what follows has a line that begins with `error:`, and else with 0.
"""

import importlib.util
import json
import re
import shlex
from pathlib import Path

import pytest

import jaxrel

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These take long to compile.
SLOW = ("README.md", "tutorial.md", "recipes.md", "supply.md", "operations.md", "field-data.md", "maintenance.md")
SLOW += ("python.md", "coupling.md", "events.md", "safety.md")

_NUMBER = re.compile(r"\b\d[\d,]*(?:\.\d+)?")
_BLOCK = re.compile(r'^```(\w*)(?: title="(\S+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def _matches(shown, printed):
    pattern = "".join("(?:.*\n)*?" if line.strip() == "..." else re.escape(line.rstrip()) + "\n" for line in shown)
    return re.fullmatch(pattern, "".join(line.rstrip() + "\n" for line in printed)) is not None


def _with_shown_numbers(printed, shown):
    """Returns the lines, with each that is a shown row but for slightly other numbers replaced by that row."""

    def is_near(line, row):
        if _NUMBER.sub("0", line).split() != _NUMBER.sub("0", row).split():
            return False
        found, wanted = ([float(each.replace(",", "")) for each in _NUMBER.findall(text)] for text in (line, row))
        return all(abs(a - b) <= (0.005 if b > 1000 else 0.35) * b for a, b in zip(found, wanted, strict=True))

    return [next((row for row in shown if is_near(line, row)), line) for line in printed]


def _run_console(text, command):
    before, *sessions = re.split(r"^\$ ", text.replace("\\\n", ""), flags=re.MULTILINE)
    assert not before, "a console block begins with '$ '"
    for session in sessions:
        line, *shown = session.rstrip().splitlines()
        assert line.startswith("jaxrel "), f"only jaxrel runs in a console block: {line}"
        on_a_terminal = " --brief" if line.split()[1] in ("run", "optimize") and "--all" not in line else ""
        done = command(line.removeprefix("jaxrel ") + on_a_terminal)
        printed = (done.err + done.out).rstrip()
        assert done.status == (2 if any(each.startswith("error:") for each in shown) else 0), f"$ {line}\n{printed}"
        lines = printed.splitlines()
        # The path of a simulated search turns on the last bits of its sums, which differ between machines.
        if line.split()[1] == "optimize" and "±" in printed:
            lines = _with_shown_numbers(lines, shown)
        assert not shown or _matches(shown, lines), f"$ {line}\n{printed}"


def _check_shell(text, command):
    for line in text.splitlines():
        match shlex.split(line.removeprefix("srun "), comments=True):
            case ["jaxrel", *arguments]:
                assert command(shlex.join([*arguments, "--help"])).status == 0, line
            case ["python", "-m", module, *_]:
                assert importlib.util.find_spec(f"{module}.__main__"), line
            case [".venv/bin/python", script, *_] | [script, *_] if script != "source":
                assert (ROOT / script).is_file(), line


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES]
)
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in _BLOCK.finditer(source):
        language, name, text = block.groups()
        if language == "yaml" and (named := re.match(r"# (\S+\.yaml)\b", text)):
            name = named[1]
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text, encoding="utf-8")
        elif language == "python":
            # The blank lines give a traceback the page's own line numbers.
            exec(compile("\n" * source.count("\n", 0, block.start(3)) + text, str(page), "exec"), namespace)
        elif language == "console":
            _run_console(text, command)
        elif language == "sh":
            _check_shell(text, command)
        else:
            assert language == "yaml", f"a block of the kind '{language}' is not tested"


def _anchors(page):
    headings = re.findall(r"^#+ (.+)$", _BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", _BLOCK.sub("", page.read_text(encoding="utf-8")))
    for file, heading in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not heading or heading in _anchors(target), f"{file}#{heading}"


def test_the_site_lists_every_page():
    site = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f" {page.name}\n" not in site] == []


def _keys(schema):
    """Yields the name of every key that a JSON Schema allows."""
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
    if isinstance(schema, dict | list):
        for inner in schema.values() if isinstance(schema, dict) else schema:
            yield from _keys(inner)


def test_the_manual_names_every_key_and_option():
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    code = " ".join(re.findall(r"`[^`\n]+`", _BLOCK.sub("", manual)) + [block[2] for block in _BLOCK.findall(manual)])
    keys = _keys(json.loads((ROOT / "docs/model.schema.json").read_text(encoding="utf-8")))
    options = re.findall(r"--[\w-]+", (ROOT / "tests/format1/interface.txt").read_text(encoding="utf-8"))
    assert {*keys, *options} - set(re.findall(r"--[\w-]+|\w+", code)) == set()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: jaxrel\.(\w+)$", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(jaxrel.__all__)


def test_shown_output_must_match():
    assert _matches(["a", "...", "d"], ["a", "b", "c", "d"])
    assert _matches(["...", "a", "..."], ["a"])
    assert not _matches(["a", "...", "d"], ["a", "d", "e"])
    assert not _matches(["1.0"], ["1.01"])
    assert _with_shown_numbers(["a1  3.4 yr", "a2 3.5 yr", "a1 5 yr"], ["a1 3.5 yr"]) == [
        "a1 3.5 yr",
        "a2 3.5 yr",
        "a1 5 yr",
    ]
