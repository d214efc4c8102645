"""`make demo`: Redis, the API, two workers and the producer, all gone again at the end."""

import argparse
import os
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.support.dashboard import Dashboard
from tests.support.processes import Process, RedisServer, Worker, free_port


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dashboard", action="store_true", help="Serve it, and repeat the demo.")
    has_dashboard = parser.parse_args().dashboard
    stopped_status = 0 if has_dashboard else 1  # the dashboard has no other way to end
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(stopped_status))  # by way of the clean-up
    print("Starting Redis, an API with a limit of its own, and two workers...", flush=True)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        server, port = stack.enter_context(RedisServer(folder)).start(), free_port()
        for name in [name for name in os.environ if name.startswith("CELERY_")]:
            del os.environ[name]  # they would point the demo at a real deployment
        os.environ.update(BROKER_URL=server.url, API_URL=f"http://127.0.0.1:{port}")
        api = Process(
            [sys.executable, "-m", "examples.api", "127.0.0.1", port], Path(folder, "api")
        )
        workers = [Worker("examples.tasks", name, folder, "-c", "2") for name in ("w1", "w2")]
        for process in (api, *workers):
            stack.enter_context(process).start()
        api.wait_for_log("listening")
        for worker in workers:
            worker.ready()

        from . import producer  # which reads the variables above

        if not has_dashboard:
            return producer.main()
        dashboard = Dashboard("examples.tasks", Path(folder), "--allow-changes")
        url = stack.enter_context(dashboard).start().ready().url
        while True:
            print(f"\nThe dashboard is at {url}. Press Ctrl-C to stop.\n", flush=True)
            producer.main(patience_s=86400)  # a tenant may be paused there


if __name__ == "__main__":
    main()
