"""The command lines in the manual and in --help work."""

import re
import shlex
from pathlib import Path

import pytest

from hmmvt.cli.main import build_parser

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
COMMANDS = "fit", "decode", "score", "sample", "select", "bias"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def command_lines(text):
    return re.findall(r"^ *hmmvt (.*)", text.replace("\\\n", ""), re.MULTILINE)


def test_the_examples_run(hmmvt):
    for block in blocks("python"):
        exec(block, {})
    lines = command_lines("".join(blocks("sh")))
    assert {line.split()[0] for line in lines} == set(COMMANDS)
    for line in lines:
        command, _, file = line.partition(" > ")
        out = hmmvt(command).out
        if file:
            Path(file).write_text(out)


@pytest.mark.parametrize("command", COMMANDS)
def test_help(hmmvt, command):
    text = hmmvt(f"{command} --help").out
    examples = command_lines(text)
    assert examples
    for line in examples:
        build_parser().parse_args(shlex.split(line.partition(" > ")[0]))
    flags = set(re.findall(r"--[a-z-]+", text.partition("reading the data:")[0])) - {"--help"}
    assert {flag for flag in flags if flag not in PAGE} == set()


def test_version(hmmvt):
    assert re.fullmatch(r"hmmvt \d+\.\d+.*\n", hmmvt("--version").out)
