"""RabbitMQ's classic and quorum queues, with both values of throttle_backlog."""

import datetime
import json
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from kombu.exceptions import OperationalError

from .support.fleet import assert_each_ran_once, assert_within_limit
from .support.processes import wait_until


@pytest.fixture(params=["classic", "quorum"])
def rabbit_fleet(request, fleet, rabbitmq, backlog):
    """Its queue is bound to a topic exchange, as is a second one that nobody consumes."""
    url, name = rabbitmq
    arguments = {"x-queue-type": "quorum"} if request.param == "quorum" else {"x-max-priority": 9}

    def build(settings=None, **keywords):
        binding = {"exchange": name, "exchange_type": "topic", "queue_arguments": arguments}
        settings = {
            **backlog,
            "task_queues": {name: {**binding, "routing_key": "jobs.#"}},
            "task_default_queue": name,
            "task_default_exchange": name,
            "task_default_exchange_type": "topic",
            "task_default_routing_key": "jobs.default",
            "broker_transport_options": {"confirm_publish": True},
            "worker_enable_remote_control": False,
            **(settings or {}),
        }
        return fleet(broker_url=url, settings=settings, **keywords)

    return build


def test_a_backlog_runs_once_within_the_limit_and_blocks_nobody(rabbit_fleet):
    workers = rabbit_fleet({"worker_prefetch_multiplier": 1}, per_second=30).start(processes=1)
    workers.throttle().pause("a")
    workers.send("a", 60)
    workers.wait_for_waiting("a", 60)
    assert workers.app.send_task("plain", (1,)).get(60) == [1]
    workers.throttle().resume("a")
    starts = workers.wait_for(60)
    assert_each_ran_once(starts, 60)
    assert_within_limit(starts, 30, processes=1)


def test_routing_priority_and_signature_survive_many_deferrals(rabbit_fleet, rabbitmq, tmp_path):
    workers = rabbit_fleet(signing(tmp_path), per_second=100)
    workers.app.setup_security()
    try:
        workers.start()
        with workers.app.connection() as connection:
            channel, name = connection.default_channel, rabbitmq[1]
            channel.queue_declare(f"{name}.other", durable=True, auto_delete=False)
            channel.queue_bind(f"{name}.other", name, "jobs.eu.*")
            workers.throttle().pause("a", 3)
            workers.app.send_task(
                "describe", ("a",), exchange=name, routing_key="jobs.eu.x", priority=7
            )
            request = workers.wait_for(1, "described")[0]["request"]
            copies = channel.queue_declare(f"{name}.other", passive=True).message_count
        route = request["delivery_info"]
        assert (route["exchange"], route["routing_key"], route["priority"]) == (
            name,
            "jobs.eu.x",
            7,
        )
        assert copies == 1
        assert "x-death" not in request and "celery_throttle" not in str(request)
        workers.app.send_task("autoretried", ("a", 10), ignore_result=True)
        assert [start["n"] for start in workers.wait_for(11)] == [0] * 11
    finally:
        restore_serializers()


def signing(folder):
    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.timezone.utc)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    day = datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    (folder / "signer.pem").write_bytes(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "signer.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return {
        "security_key": str(folder / "signer.key"),
        "security_certificate": str(folder / "signer.pem"),
        "security_cert_store": str(folder / "*.pem"),
        "task_serializer": "auth",
        "accept_content": ["auth"],
        "result_accept_content": ["json"],
    }


def restore_serializers():
    """`setup_security` changes them for the whole process."""
    from kombu.serialization import registry

    registry._set_default_serializer("json")
    registry.enable("json")


@pytest.fixture
def plain_queue(fleet, rabbitmq):
    url, name = rabbitmq

    def build(settings, arguments=None, **keywords):
        settings = {
            "task_queues": {name: {"queue_arguments": arguments}},
            "task_default_queue": name,
            "broker_transport_options": {"confirm_publish": True},
            "worker_enable_remote_control": False,
            **settings,
        }
        return fleet(broker_url=url, settings=settings, **keywords)

    return build


def test_a_full_queue_loses_none_on_their_way_back(plain_queue, backlog):
    arguments = {"x-max-length": 10, "x-overflow": "reject-publish"}
    workers = plain_queue(backlog, arguments, per_second=20).start()
    workers.throttle().pause("a", 3)
    for n in range(30):
        workers.send("a", first=n)
        wait_until(lambda n=n: workers.throttle().status("a").waiting > n or workers.events())
    workers.workers[0].stop()
    with pytest.raises(OperationalError):
        for _ in range(11):
            workers.app.send_task("plain", retry=False)
    time.sleep(4)  # every delay ends while the queue is full
    assert_each_ran_once(workers.start().wait_for(30), 30)


def test_a_worker_declares_its_due_queue_again_when_it_reconnects(plain_queue, rabbitmq):
    workers = plain_queue({"throttle_backlog": "broker"}, per_second=100).start()
    workers.send("a")[0].get(60)
    with workers.app.connection() as connection:  # as if RabbitMQ had lost its disk
        for name in (f"celery_throttle.classic.due.{rabbitmq[1]}", rabbitmq[1]):
            connection.default_channel.queue_delete(name)
        workers.workers[0].wait_for_log("Trying to re-establish")
        channel = connection.default_channel
        wait_until(lambda: channel.queue_declare(name, durable=True, auto_delete=False)[2])
    workers.throttle().pause("a", 2)
    assert workers.send("a", first=1)[0].get(60) == 1


def test_delayed_tasks_outlive_a_deploy_that_adds_a_quorum_queue(plain_queue, rabbitmq):
    workers = plain_queue({"throttle_backlog": "broker"}, per_second=100).start()
    workers.throttle().pause("a", 4)
    workers.send("a", 5)
    workers.wait_for_waiting("a", 5)
    workers.workers[0].stop()
    quorum = {"queue_arguments": {"x-queue-type": "quorum"}}
    workers.config["settings"]["task_queues"][f"{rabbitmq[1]}.other"] = quorum
    assert_each_ran_once(workers.start().wait_for(5), 5)


def test_countdowns_block_nobody_where_prefetch_is_per_consumer(plain_queue, backlog):
    settings = {**backlog, "worker_prefetch_multiplier": 1}
    workers = plain_queue(settings, rate="1/2s", extra={"per_consumer_prefetch": True}).start()
    for tenant in range(30):
        workers.send(tenant, 2)
    workers.send("other")
    (start,) = workers.wait_for(1, tenant="other")
    assert sum(second["at"] < start["at"] for second in workers.events(n=1)) < 25


def test_a_task_that_waited_is_rejected_to_the_dead_letter_exchange(plain_queue, rabbitmq, backlog):
    dead = f"{rabbitmq[1]}.other"
    arguments = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": dead}
    workers = plain_queue({**backlog, "task_acks_late": True}, arguments, per_second=100).start()
    with workers.app.connection() as connection:
        channel = connection.default_channel
        channel.queue_declare(dead, durable=True, auto_delete=False)
        workers.throttle().pause("a", 3)
        result = workers.app.send_task("act", ("a", 0, "reject"))
        letter = wait_until(lambda: channel.basic_get(dead, no_ack=True))
    (death,) = letter.headers["x-death"]
    assert (letter.headers["id"], death["reason"], death["queue"]) == (
        result.id,
        "rejected",
        rabbitmq[1],
    )
    assert len(workers.events()) == 1
    assert json.loads(letter.headers["celery_throttle"])["line"]  # or version 1 would run it
