"""Everything in examples/, and docker-compose.yml without Docker."""

import json
import re
import shlex
import subprocess
import sys
import urllib.request

import psutil
import yaml

from .support.processes import ROOT, Process, RedisServer, Worker, free_port, wait_until


def test_plan_tiers(throttle_clock, capsys):
    from examples import plan_tiers

    plan_tiers.main()
    assert re.findall(r"(\d+) of 50", capsys.readouterr().out) == ["2", "20", "50"]


def test_llm(throttle_clock, capsys):
    from examples import llm

    llm.main()
    assert re.findall(r"(\d+) left", capsys.readouterr().out) == ["19", "28998"]


def example_worker(stack, server, tmp_path, module, *options):
    worker = Worker(module, "w", tmp_path, "-c", "2", *options, env={"BROKER_URL": server.url})
    return stack.enter_context(worker).start().ready()


def test_the_webhook_syncs_only_the_latest_version(stack, server, tmp_path):
    worker = example_worker(stack, server, tmp_path, "examples.webhook")
    subprocess.run([sys.executable, "-m", "examples.webhook"], env=worker.env, cwd=ROOT, check=True)
    worker.wait_for_log("synced version 20 of plan").wait_for_log("synced version 20 of budget")
    assert worker.logs().count("synced version") <= 6


def test_the_beat_task_skips_runs(stack, server, tmp_path):
    beat = ["--beat", "--schedule", tmp_path / "schedule"]
    worker = example_worker(stack, server, tmp_path, "examples.beat", *beat)
    wait_until(lambda: worker.logs().count("finished") >= 2, what=worker.logs)
    assert re.findall("began|finished", worker.logs())[:4] == ["began", "finished"] * 2
    status = [sys.executable, "-m", "celery", "-A", "examples.beat", "throttle", "status", "--json"]
    (found,) = json.loads(subprocess.check_output(status, env=worker.env, cwd=ROOT))
    assert found["dropped"] >= 2 and found["waiting"] == 0


def test_the_demo_can_leave_the_dashboard_running(stack, tmp_path):
    command = [sys.executable, "-m", "examples.demo", "--dashboard"]
    demo = stack.enter_context(Process(command, tmp_path / "log")).start()
    stack.callback(demo.stop)  # so that it ends what it started
    url = re.search(r"is at (\S+)\. ", demo.wait_for_log("is at").logs())[1]
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    wait_until(lambda: b"celery" in fetch(url + "api/queues").read())


def test_the_demo_reports_and_leaves_no_process(stack, tmp_path):
    demo = stack.enter_context(Process([sys.executable, "-m", "examples.demo"], tmp_path / "log"))
    demo.start().wait_for_log("flood ")
    started = psutil.Process(demo.popen.pid).children(recursive=True)
    assert demo.popen.wait() == 0, demo.logs()
    assert re.search(r"flood +150 .*429s from the API: \d+", demo.logs(), re.DOTALL)

    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(started) >= 8
    wait_until(lambda: all(map(is_gone, started)))


def test_compose_is_valid_and_its_commands_work(stack, tmp_path):
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, ROOT / "docker-compose.yml"], check=True)
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert all(p.startswith("127.0.0.1:") for s in services.values() for p in s.get("ports", ()))

    server = stack.enter_context(
        RedisServer(tmp_path, *services["redis"]["command"].split()[1:])
    ).start()
    port = free_port()
    env = {
        name: re.sub(r"\$\{\w+:-(.*)\}", r"\1", value)
        .replace("redis:6379", f"127.0.0.1:{server.port}")
        .replace("api:8000", f"127.0.0.1:{port}")
        for name, value in services["producer"]["environment"].items()
    }

    def start(name):
        command = services[name]["command"].replace("0.0.0.0 8000", f"127.0.0.1 {port}")
        words = shlex.split(command.removeprefix("python -m "))
        return stack.enter_context(
            Process([sys.executable, "-m", *words], tmp_path / name, env)
        ).start()

    start("api").wait_for_log("listening"), start("worker-1"), start("worker-2")
    producer = start("producer")
    assert producer.popen.wait() == 0, producer.logs()
