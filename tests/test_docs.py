"""The code in the README and the manual runs, and the reference pages leave nothing out."""

import inspect
import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from celery import Celery

from celery_throttle import Throttle
from celery_throttle._operations.cli import throttle
from celery_throttle._tasks import hooks
from celery_throttle._values.limits import LIMIT_KEYWORDS
from celery_throttle._values.settings import SETTING_NAMES

from .support.processes import ROOT, Process, wait_until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?) *```", page.read_text(), re.DOTALL)
    return [textwrap.dedent(block) for block in found]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, throttle_clock):
    names = {"__name__": "page", "app": Celery("page")}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    for name, test in names.items():
        if name.startswith("test_"):
            test(*[throttle_clock] * len(inspect.signature(test).parameters))
    assert hooks.problems(names["app"]) == []


def test_the_readmes_first_screen(stack, server, tmp_path):
    program = blocks(PAGES[0], "python")[0].replace("redis://localhost:6379/0", server.url)
    (tmp_path / "tasks.py").write_text(program)
    start, *commands = blocks(PAGES[0], "sh")[1].splitlines()
    env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    worker = Process(shlex.split(start.rstrip("& ")), tmp_path / "log", env, tmp_path)
    stack.enter_context(worker).start()
    for command in commands:
        output = subprocess.check_output(
            shlex.split(command), cwd=tmp_path, env=worker.env, text=True
        )
    assert "per_minute=1000 burst=500 (declared)" in output
    wait_until(lambda: worker.logs().count("syncing") == 700, what=worker.logs)


def test_the_reference_pages_are_complete():
    methods = [name for name in vars(Throttle) if not name.startswith("_")]
    for page, names in {
        "api.md": [*methods, *LIMIT_KEYWORDS],
        "settings.md": SETTING_NAMES,
        "cli.md": throttle.commands,
    }.items():
        text = (ROOT / "docs" / page).read_text()
        assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
