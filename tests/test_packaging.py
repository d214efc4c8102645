"""The wheel, and the one-way order of the layers."""

import re
import subprocess
import sys
import zipfile

from .support.processes import ROOT

LAYERS = ["_values", "_store", "_limiter", "_http", "_tasks", "_operations"]
USE = """
import sys
sys.path.insert(0, "unpacked")
import celery_throttle
assert "unpacked" in celery_throttle.__file__
extras = {"requests", "httpx", "httpx2", "aiohttp", "botocore", "prometheus_client", "fakeredis"}
extras |= {"starlette", "uvicorn"}
assert not extras & sys.modules.keys()
throttle = celery_throttle.Throttle("t", per_hour=1, url=sys.argv[1], on_error="closed")
assert throttle.wait("a", timeout=60) and not throttle.acquire("a")
"""


def test_the_wheel_works_outside_the_checkout(server, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("celery_throttled-*.whl"))).extractall(tmp_path / "unpacked")
    assert (tmp_path / "unpacked/celery_throttle/py.typed").exists()
    subprocess.run([sys.executable, "-c", USE, server.url], cwd=tmp_path, check=True)


def test_nothing_imports_upwards_and_only_the_top_knows_celery():
    for height, layer in enumerate(LAYERS):
        source = "".join(p.read_text() for p in (ROOT / "celery_throttle" / layer).rglob("*.py"))
        assert set(re.findall(r"from \.\.+(_\w+)", source)) <= set(LAYERS[:height])
        if height < LAYERS.index("_tasks"):
            assert not re.search(r"^\s*(from|import) (celery|kombu)\b", source, re.MULTILINE)
