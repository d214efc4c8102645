"""pytest-celery's setup, with local processes where it would have containers."""

import pytest
from pytest_celery import (
    CeleryBackendCluster,
    CeleryBrokerCluster,
    CeleryTestBackend,
    CeleryTestBroker,
    CeleryTestWorker,
    CeleryWorkerCluster,
)

from .support.fleet import assert_each_ran_once, assert_within_limit


class Local:
    """What a node asks of its container."""

    def __init__(self, process, url=None):
        self.process, self.logs, self.teardown = process, process.logs, process.kill
        self.name = self.id = process.log_path.stem
        self.celeryconfig = {"url": url, "host_url": url}

    @property
    def status(self):
        return "running" if self.process.popen else "exited"

    def ready(self):
        return self.status == "running"

    def reload(self):
        pass

    def kill(self, signal):
        self.process.kill()

    def restart(self, timeout):
        self.process.stop()
        self.process.start().ready()


@pytest.fixture
def workers(fleet):
    return fleet(per_second=20, burst=5).start(2)


@pytest.fixture
def celery_broker_cluster(server):
    return CeleryBrokerCluster(CeleryTestBroker(Local(server, server.url)))


@pytest.fixture
def celery_backend_cluster(server):
    return CeleryBackendCluster(CeleryTestBackend(Local(server, server.url)))


@pytest.fixture
def celery_worker_cluster(workers):
    return CeleryWorkerCluster(*(CeleryTestWorker(Local(w), workers.app) for w in workers.workers))


@pytest.fixture
def celery_setup_app(workers):
    return workers.app


def test_a_backlog_survives_one_workers_death_and_the_others_restart(celery_setup, workers):
    assert celery_setup.ready()
    first, second = celery_setup.worker_cluster
    workers.throttle().pause("a")
    workers.send("a", 60)
    workers.wait_for_waiting("a", 60)
    first.kill()
    second.restart()
    workers.throttle().resume("a")
    starts = workers.wait_for(60)
    assert_each_ran_once(starts, 60)
    assert_within_limit(starts, 20, 5)
    second.assert_log_exists("succeeded")
