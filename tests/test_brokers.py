"""One suite over Redis, RabbitMQ and SQS with both backlogs, then what is special to SQS."""

import time

import pytest
from celery.exceptions import TaskRevokedError

from celery_throttle._tasks.broker import Broker
from celery_throttle._tasks.envelope import Envelope
from celery_throttle._tasks.header import Header

from .support.fleet import assert_each_ran_once, assert_within_limit
from .support.processes import wait_until


@pytest.fixture(params=["redis", "rabbitmq", "sqs"])
def on_broker(request, fleet, backlog):
    def build(**keywords):
        if request.param == "sqs":
            return fleet(**request.getfixturevalue("sqs")(backlog), **keywords)
        if request.param == "rabbitmq":
            url, name = request.getfixturevalue("rabbitmq")
            settings = {
                **backlog,
                "task_default_queue": name,
                "worker_enable_remote_control": False,
            }
            return fleet(broker_url=url, settings=settings, **keywords)
        return fleet(settings=backlog, **keywords)

    return build


def test_a_backlog_runs_once_within_the_limit_and_outlives_its_worker(on_broker):
    workers = on_broker(per_second=10).start()
    workers.throttle().pause("a")
    workers.send("a", 20)
    (expiring,) = workers.send("a", first=99, expires=2)
    workers.wait_for_waiting("a", 20)
    assert workers.send("b")[0].get(60) == 0
    with pytest.raises(TaskRevokedError):
        expiring.get(60)
    sent_back = workers.app.send_task("act", ("c", 7, "send back", "go"))
    workers.wait_for(1, tenant="c")
    workers.workers[0].popen.terminate()
    workers.workers[0].wait_for_log("Warm shutdown")
    workers.tell("go")
    workers.workers[0].popen.wait(60)
    workers.start().throttle().resume("a")
    starts = workers.wait_for(20, tenant="a", timeout_s=90)
    assert sent_back.get(60) == 7
    assert_each_ran_once(workers.events(tenant="a"), 20)
    assert_within_limit(starts, 10)


def test_sqs_the_queues_own_visibility_timeout(fleet, sqs, backlog):
    workers = fleet(per_second=2, **sqs(backlog, visibility_s=5)).start()
    workers.send("a", 24)
    workers.wait_for(24)
    workers.send("a", first=24)[0].get(60)
    assert_each_ran_once(workers.events(), 25)


def test_sqs_fifo_with_deduplication_ids_and_one_group(fleet, sqs, backlog):
    workers = fleet(per_second=8, **sqs(backlog, fifo=True, visibility_s=6)).start()
    workers.throttle().pause("stuck")
    workers.send("stuck", MessageGroupId="one", MessageDeduplicationId="stuck")
    for n in range(16):
        workers.send("a", first=n, MessageGroupId="one", MessageDeduplicationId=f"id-{n}")
    assert_each_ran_once(workers.wait_for(16, tenant="a"), 16)
    workers.throttle().resume("stuck")
    workers.wait_for(1, tenant="stuck")


@pytest.mark.parametrize("fifo", [False, True])
def test_sqs_a_copy_has_no_delay_and_never_reuses_an_id(fleet, sqs, monkeypatch, fifo):
    """Real SQS remembers a deduplication id for five minutes. moto forgets it with the message."""
    from botocore.client import BaseClient

    sent, call = [], BaseClient._make_api_call

    def spy(client, operation, parameters):
        sent.extend([parameters] * (operation == "SendMessage"))
        return call(client, operation, parameters)

    monkeypatch.setattr(BaseClient, "_make_api_call", spy)
    app = fleet(per_second=1, **sqs(fifo=fifo)).app
    properties = {"DelaySeconds": 10, "delay_seconds": 10, "MessageDeduplicationId": "first"}
    envelope, broker = Envelope("application/json", "utf-8", {}, properties, b"[]"), Broker(app)
    for _ in range(2):
        broker.publish(envelope, app.conf.task_default_queue, Header())
    assert ["DelaySeconds" in parameters for parameters in sent] == [False, False]
    ids = {parameters.get("MessageDeduplicationId") for parameters in sent}
    assert len(ids - {"first", None}) == (2 if fifo else 0)


def test_sqs_a_delete_that_fails_doubles_nothing(fleet, sqs, backlog):
    on_sqs = sqs(backlog, visibility_s=4)
    workers = fleet(per_second=20, extra={"fail_first_delete": True}, **on_sqs).start()
    workers.throttle().pause("a")
    workers.send("a")
    workers.wait_for(1, "not deleted")
    time.sleep(6)  # for it to come again
    workers.throttle().resume("a")
    workers.wait_for(1)
    workers.send("a", first=1)[0].get(60)
    assert_each_ran_once(workers.events(), 2)


def test_sqs_a_crash_between_copying_and_deleting_doubles_nothing(fleet, sqs, backlog):
    on_sqs = sqs(backlog, visibility_s=3)
    workers = fleet(per_second=20, extra={"crash_at": "copied"}, **on_sqs).start()
    workers.throttle().pause("a")
    workers.send("a")
    wait_until(workers.workers[0].popen.poll)
    redelivered_at = time.monotonic() + 3
    workers.start().throttle().resume("a")
    workers.wait_for(1)
    time.sleep(max(0, redelivered_at + 1 - time.monotonic()))
    workers.send("a", first=1)[0].get(60)
    assert_each_ran_once(workers.events(), 2)
