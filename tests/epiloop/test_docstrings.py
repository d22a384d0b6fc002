"""Every public docstring has its parameters, what it returns, and an example that runs."""

import ast
import doctest
import inspect
import re
from contextlib import chdir
from itertools import pairwise

import jax
import pytest

import epiloop
from epiloop.analysis.figures.plots import Plots

PUBLIC = {name: getattr(epiloop, name) for name in epiloop.__all__}
PUBLIC = {name: x for name, x in PUBLIC.items() if not inspect.ismodule(x)}
PUBLIC |= {f"validate.{x}": getattr(epiloop.validate, x) for x in epiloop.validate.__all__}
PUBLIC |= {f"Panel.{x}": getattr(epiloop.Panel, x) for x in ("find", "select")}
for kind in (epiloop.Fit, epiloop.Specification, epiloop.Results, Plots):
    members = inspect.getmembers(kind, inspect.isfunction)
    PUBLIC |= {f"{kind.__name__}.{name}": x for name, x in members if not name.startswith("_")}
NOT_CALLED = ("InputError", "Specification", "Values")  # by users, with arguments of ours
FIRST = ("fit", "demo", "simulate_vensim", "compare_vensim")  # others open what these write
DOWNLOADING = ("compare", "reproduce")


def described(thing):
    """Return the names under Parameters or Attributes, and the fields that have a docstring."""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(thing), re.M | re.S
    )
    names = [
        x for line in re.findall(r"^\S.*", "\n".join(sections), re.M) for x in line.split(", ")
    ]
    if inspect.isclass(thing):
        for field, after in pairwise(ast.parse(inspect.getsource(thing)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                names.append(field.target.id)
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_whole(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert re.search(r"\nExamples\n-+\n(?s:.*)>>> ", text)
    if name not in NOT_CALLED:
        signature = inspect.signature(thing)
        taken = [x for x in signature.parameters if x != "self" and not x.startswith("_")]
        assert sorted(described(thing)) == sorted(taken)
        returns = inspect.isfunction(thing) and signature.return_annotation not in (None, "None")
        assert ("\nReturns\n" in text) == returns


def failures(name):
    text, report = inspect.getdoc(PUBLIC[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"epiloop": epiloop}, name, None, None)
    doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    return "".join(report)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Run the `FIRST` examples in a folder. The demo, which takes minutes, is cut short."""
    with chdir(tmp_path_factory.mktemp("examples")), pytest.MonkeyPatch.context() as patch:
        fit, found = epiloop.fit, {}
        short = {"chains": 2, "warmup": 6, "draws": 8, "restarts": 0}
        for name in FIRST:
            cut = name == "demo"
            patch.setattr(epiloop, "fit", (lambda x, **y: fit(x, **y | short)) if cut else fit)
            found[name] = failures(name)
        yield found


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, first, request):
    if name in DOWNLOADING:
        request.getfixturevalue("shared")
    before = jax.config.read("jax_enable_x64")
    report = first[name] if name in first else failures(name)
    jax.config.update("jax_enable_x64", before)
    assert not report, report
