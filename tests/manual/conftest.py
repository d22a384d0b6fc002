"""A reader, who follows a page from top to bottom in an empty folder."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


class Block(NamedTuple):
    language: str
    title: str  # the name under which the reader saves it
    text: str

    @property
    def lines(self):
        lines = self.text.replace("\\\n", " ").splitlines()
        return [shlex.split(line, comments=True) for line in lines if line.strip()]


class Page:
    def __init__(self, path):
        self.path, self.text = path, path.read_text("utf-8")
        found = re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', self.text, re.S | re.M)
        self.blocks = [Block(*parts) for parts in found]
        assert 2 * len(found) == self.text.count("```"), f"A block of {path.name} is misread."

    def follow(self, cli, shell=None):
        """Save, run or type each block, and return the names that the Python ones define.

        `shell` is given what is not a command of epiloop: a script, or the words of one line.
        """
        names = {}
        for block in self.blocks:
            if block.title:
                Path(block.title).write_text(block.text, "utf-8")
            elif block.language == "python":
                exec(compile(block.text, self.path.name, "exec"), names)
            elif block.text.startswith("#!"):
                shell.script(block.text)
            elif block.language == "sh":
                for words in block.lines:
                    if words[0] == "epiloop":
                        result = cli(*words[1:])
                        assert result.status == 0, (words, result.err)
                    else:
                        shell.line(words)
            else:
                assert block.language in ("", "text"), "Give it a title, so that it is saved."
        return names


def pytest_generate_tests(metafunc):
    if "any_page" in metafunc.fixturenames:
        metafunc.parametrize("any_page", [*map(Page, PAGES.values())], ids=PAGES)
    if "example_page" in metafunc.fixturenames:
        pages = (Page(path) for name, path in PAGES.items() if name != "writing-a-model.md")
        pages = [
            p for p in pages if any(b.language not in ("", "text") or b.title for b in p.blocks)
        ]
        metafunc.parametrize("example_page", pages, ids=lambda page: page.path.name)


@pytest.fixture(scope="session")
def manual():
    return {name: Page(path) for name, path in PAGES.items()}
