"""Starts `celery throttle web`, and Chromium, for the dashboard's tests and benchmark."""

import re
import shutil
import sys

from .processes import Process


class Dashboard(Process):
    def __init__(self, app, folder, *options, env=None):
        command = [sys.executable, "-m", "celery", "-A", app, "throttle", "web", "--port", "0"]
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
