"""The code in the README and the manual runs, and the reference pages leave nothing out."""

import inspect
import os
import re
import shlex
import subprocess
import sys
import textwrap
from functools import partial
from pathlib import Path

import pytest
from celery import Celery

from celery_throttle import Throttle, signals, testing
from celery_throttle._limiter.throttle import OPTIONS
from celery_throttle._operations.cli import throttle
from celery_throttle._operations.queues import QueueFigures
from celery_throttle._tasks import hooks
from celery_throttle._tasks.job import State
from celery_throttle._values.decision import Status
from celery_throttle._values.limits import LIMIT_KEYWORDS
from celery_throttle._values.settings import SETTING_NAMES

from .support.processes import ROOT, Process

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?) *```", page.read_text(), re.DOTALL)
    return [textwrap.dedent(block) for block in found]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page):
    names = {"__name__": "page", "app": Celery("page", broker="redis://unused.invalid")}
    with testing.fake_redis() as clock:
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
        for name, test in names.items():
            if name.startswith("test_"):
                test(*[clock] * len(inspect.signature(test).parameters))
        assert hooks.problems(names["app"]) == []


def test_the_readmes_first_screen(stack, server, tmp_path):
    program = blocks(PAGES[0], "python")[0].replace("redis://localhost:6379/0", server.url)
    (tmp_path / "tasks.py").write_text(program)
    start, send, look = blocks(PAGES[0], "sh")[1].splitlines()
    env = {
        "CELERY_WORKER_CONCURRENCY": "2",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    worker = Process(shlex.split(start.rstrip("& ")), tmp_path / "log", env, tmp_path)
    stack.enter_context(worker).start()
    run = partial(subprocess.check_output, cwd=tmp_path, env=worker.env, text=True)
    assert run(shlex.split(send)) == "synced globex\n"
    status = run(shlex.split(look))
    assert "per_minute=1000 burst=500 (declared)" in status
    assert re.search(r"waiting +[1-6]\d\d\b", status), status


def test_the_reference_pages_are_complete():
    methods = [name for name in vars(Throttle) if not name.startswith("_")]
    for page, names in {
        "api.md": [*methods, *LIMIT_KEYWORDS, *OPTIONS, *Status.__slots__, *signals.__all__],
        "settings.md": SETTING_NAMES,
        "cli.md": [*throttle.commands, *QueueFigures._fields],
    }.items():
        text = (ROOT / "docs" / page).read_text()
        assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_diagram_defines_every_state():
    rows = re.findall(r"^\| (.+?) \|", (ROOT / "docs" / "waiting.md").read_text(), re.MULTILINE)
    assert {state.value for state in State} <= {name for row in rows for name in row.split(", ")}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                titles = re.findall(r"^#+ (.+)", target.read_text().lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"
