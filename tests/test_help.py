"""`help()` explains every argument of each public name, and its example runs."""

import doctest
import inspect
import re

import pytest

import jaxrel

PUBLIC = {name: getattr(jaxrel, name) for name in jaxrel.__all__ if name != "ModelError"} | {"set": jaxrel.Model.set}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_explained(name):
    text, is_class = inspect.getdoc(PUBLIC[name]), inspect.isclass(PUBLIC[name])
    explained = re.findall(r"\w+", " ".join(re.findall(r"^    ([*\w, ]+):", text, re.MULTILINE)))
    arguments = inspect.signature(PUBLIC[name].__init__ if is_class else PUBLIC[name]).parameters
    assert set(arguments) - {"self", "origin"} <= set(explained)
    assert is_class or "Returns:" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(PUBLIC), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
