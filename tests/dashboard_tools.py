"""Starts `celery throttle web`, and Chromium, for the dashboard's tests and benchmark."""

import re
import shutil
import sys

from .support.processes import Process

CELERY = """
from celery.__main__ import main
from celery_throttle._operations import cli, web_command
cli.throttle.add_command(web_command.web)
main()
"""


class Dashboard(Process):
    def __init__(self, app, folder, *options, env=None):
        command = [sys.executable, "-c", CELERY, "-A", app, "throttle", "web", "--port", "0"]
        super().__init__([*command, *options], folder / "dashboard.log", env)

    def ready(self):
        self.wait_for_log("/ (")
        self.url = re.findall(r"Serving (\S+)", self.logs())[-1]
        return self


def chromium_binary():
    return shutil.which("chromium") or shutil.which("chromium-browser")


def launch(playwright):
    """Playwright itself turns off the background networking."""
    options = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
    return playwright.chromium.launch(executable_path=chromium_binary(), args=options)
