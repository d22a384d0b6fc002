"""Every command is a Python function, and every option is one of its keywords."""

import inspect
import pkgutil
from functools import wraps

import pytest
import typer

import epiloop
from epiloop.cli import app
from epiloop.cli.commands import Option, command

# `epiloop X Y` is `epiloop.X.Y`. These commands do more, or are a method.
TWINS = {
    "fit": ["fit", "read_vensim"],
    "simulate": ["simulate", "simulate_vensim"],
    "compare": ["compare", "compare_vensim", "Fit.compare"],
    "report": ["open_run", "Fit.report"],
}
KEYWORDS = {"--from": "since", "--column": "columns", "--allow-folder": "allow_folders"}
PAIRS = ("set", "target", "where", "columns")
OWN_DEFAULTS = {("demo", "out")}  # Python writes nothing unasked


def walk(group, words=()):
    for name, own in group.commands.items():
        if hasattr(own, "commands"):
            yield from walk(own, (*words, name))
        else:
            yield " ".join((*words, name)), own


COMMANDS = dict(walk(typer.main.get_command(app)))


def names_of(words):
    return TWINS.get(words, [words.replace(" ", ".")])


def options(command):
    return [p for p in command.params if p.param_type_name == "option"]


def keyword(words, option):
    flag = option.opts[0]
    if (words, flag) == ("report", "--out"):
        return "path"
    return KEYWORDS.get(flag, flag[2:].replace("-", "_"))


def faults(words, command):
    try:
        twins = [pkgutil.resolve_name(f"epiloop:{name}") for name in names_of(words)]
    except AttributeError:
        return [f"{words} has no function"]
    found = []
    for option in options(command):
        name = keyword(words, option)
        taken = [x for twin in twins if (x := inspect.signature(twin).parameters.get(name))]
        shown = None if option.required or (words, name) in OWN_DEFAULTS else option.default
        if not taken:
            found.append(f"{words} {option.opts[0]} has no keyword")
        elif shown is not None and any(x.default != shown for x in taken):
            found.append(f"{words} {option.opts[0]} has another default")
    return found


def test_every_command_and_option_has_a_twin_with_the_same_default():
    assert {"fit", "validate backtest"} <= COMMANDS.keys()
    assert [fault for words, own in COMMANDS.items() for fault in faults(words, own)] == []


def test_the_walk_finds_what_lacks_one():
    def body():
        pass

    other = typer.Typer(add_completion=False)
    new = command(Option("colour", "X", ""), Option("seed", "N", "", int, 1))(body)
    other.command("submit")(new)
    other.command("publish")(new)
    assert [
        x for words, own in walk(typer.main.get_command(other)) for x in faults(words, own)
    ] == [
        "submit --colour has no keyword",
        "submit --seed has another default",
        "publish has no function",
    ]


class Reached(Exception):
    pass


CALLS = [(words, name) for words in COMMANDS for name in names_of(words) if "Fit." not in name]


@pytest.mark.parametrize(("words", "name"), CALLS)
def test_a_command_hands_on_every_option(words, name, monkeypatch):
    twin = pkgutil.resolve_name(f"epiloop:{name}")
    signature = inspect.signature(twin)

    @wraps(twin)
    def spy(*arguments, **given):
        raise Reached(signature.bind(*arguments, **given).arguments)

    monkeypatch.setattr(f"epiloop.{name}", spy)
    own, source = COMMANDS[words], "a.mdl" if "vensim" in name else "a"
    line = [source for p in own.params if p.param_type_name == "argument" and p.required]
    first, wanted = list(signature.parameters)[: len(line)], set()
    for option in options(own):
        if taken := (key := keyword(words, option)) in signature.parameters.keys() - first:
            wanted.add(key)
        if taken and option.is_flag:
            line += option.secondary_opts or option.opts
        elif taken or option.required:
            line += [option.opts[0], "7" if option.name not in PAIRS else "a=7"]
    with pytest.raises(Reached) as reached:
        own.main(line, standalone_mode=False)
    arguments = reached.value.args[0]
    assert all(key in arguments for key in first)
    assert arguments.keys() - {"progress", *first} == wanted


def test_a_misspelt_keyword_is_refused_before_any_work():
    with pytest.raises(TypeError, match=r"fit\(\) got an unexpected keyword argument 'chain'"):
        epiloop.fit("absent.csv", chain=2)
    with pytest.raises(TypeError, match="'draws'"):
        epiloop.validate.sensitivity("absent.csv", draws=2)
