"""TLS, ACL users, sockets, Sentinel, Cluster, regions and Valkey."""

import subprocess
import tempfile
from collections import Counter

import pytest
import redis
from celery import Celery

from celery_throttle import Limits, Throttle, throttled
from celery_throttle._store.store import Store

from .conftest import missing
from .support.fleet import assert_each_ran_once, assert_within_limit
from .support.processes import free_port, valkey_binary, wait_until
from .support.topologies import Cluster, Sentinels
from .test_limiter import AWKWARD_IDS

# As the manual says.
RIGHTS = ["+@read", "+@write", "+@scripting", "+@connection", "+time", "+select"]


def configure(**settings):
    app = Celery()
    app.conf.update({"throttle_timeout": 10, **settings})
    return app


def assert_enforced(name="t"):
    decisions = Throttle(name, per_hour=1).acquire_many(["a", "a"])
    assert [(d.allowed, d.degraded) for d in decisions] == [(True, False), (False, False)]


def openssl(folder, name):
    key, certificate = folder / f"{name}.key", folder / f"{name}.pem"
    options = "-x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = ["openssl", "req", *options.split(), "-keyout", key, "-out", certificate]
    try:
        subprocess.run(command, check=True, capture_output=True)
    except FileNotFoundError:
        missing("openssl")
    return str(key), str(certificate)


def test_tls(start_redis, tmp_path):
    (key, certificate), port = openssl(tmp_path, "server"), free_port()
    options = ["--tls-port", port, "--tls-key-file", key, "--tls-cert-file", certificate]
    try:
        start_redis(*options, "--tls-auth-clients", "no")
    except RuntimeError:
        missing("a redis-server built with TLS")
    url = f"rediss://127.0.0.1:{port}/0?ssl_cert_reqs=CERT_REQUIRED&ssl_ca_certs="
    configure(broker_url=url + certificate)
    assert_enforced("in the URL")
    tls = {"ssl_cert_reqs": "required", "ssl_ca_certs": certificate}
    configure(broker_url=f"redis://127.0.0.1:{port}", broker_use_ssl=tls)
    assert_enforced("in broker_use_ssl")
    configure(broker_url=url + openssl(tmp_path, "stranger")[1])
    assert Throttle("t", per_hour=1).acquire("a").degraded


@pytest.mark.core
def test_an_acl_user_with_an_escaped_password_and_a_key_prefix(server, caplog):
    server.client.execute_command("ACL SETUSER", "w", "on", ">p@ss/w#rd", "~app:*", *RIGHTS)
    url = f"redis://w:p%40ss%2Fw%23rd@127.0.0.1:{server.port}/3"
    configure(broker_url=url, broker_transport_options={"global_keyprefix": "app:"})
    assert_enforced()
    assert "db3" in server.client.info("keyspace")
    wrong = Throttle("t", per_hour=1, url=url.replace("rd@", "rdX@"))
    assert wrong.acquire("a").degraded
    assert "out of reach" in caplog.text
    assert "ss/w" not in caplog.text + repr(wrong) and "ss%2F" not in caplog.text


@pytest.mark.core
def test_a_unix_socket(start_redis):
    with tempfile.TemporaryDirectory() as short:  # a socket's path has a small limit
        server = start_redis("--unixsocket", f"{short}/r.sock")
        configure(
            broker_url="memory://", result_backend=f"redis+socket://{short}/r.sock?virtual_host=2"
        )
        assert_enforced()
        assert "db2" in server.client.info("keyspace")


def test_sentinel_keeps_the_limit_through_a_failover(stack, tmp_path):
    group = Sentinels(tmp_path, stack)
    configure(broker_url=group.url, broker_transport_options=group.options)
    assert_enforced()
    wait_until(lambda: group.replica.client.keys("*:t"))
    group.fail_over()
    throttle = Throttle("t", per_hour=1, on_error="closed")
    wait_until(lambda: not throttle.acquire("b").degraded)
    assert throttle.acquire("a").limited_by == "per_hour"


@pytest.fixture
def cluster(stack, tmp_path):
    built = Cluster(tmp_path, stack)
    built.app = configure(throttle_url=built.url, throttle_inline="raise")
    return built


def test_cluster_spreads_tenants_and_keeps_them_apart(cluster):
    throttle, tenants = Throttle("t", per_hour=1, per_day=5), [*AWKWARD_IDS, *range(50)]
    assert all(d.allowed and not d.degraded for d in throttle.acquire_many(tenants))
    assert not any(throttle.acquire_many(tenants))
    assert all(node.client.dbsize() > 5 for node in cluster.nodes)
    throttle.reset(Throttle.ALL)
    throttle.pause(Throttle.ALL)
    assert throttle.acquire("a").limited_by == "paused"
    throttle.resume(Throttle.ALL)
    assert all(throttle.acquire_many(tenants))

    client = redis.RedisCluster("127.0.0.1", cluster.nodes[0].port)
    decision = Throttle("t", per_hour=1, per_day=5, client=client).acquire("a")
    assert (decision.allowed, decision.degraded) == (False, False)

    hot = Throttle("hot", rate="1/day", burst=100, shared=True, shards=8)
    assert sum(bool(hot.acquire()) for _ in range(150)) == 100
    assert sum(bool(node.client.keys("*:hot")) for node in cluster.nodes) > 1


def test_throttles_that_span_slots_are_refunded_on_refusal(cluster):
    own, shared = Throttle("own", per_day=9, concurrency=1), Throttle("all", per_day=1, shared=True)
    job = throttled(own, shared)(lambda tenant_id: None)
    job("a")
    for _ in range(5):
        with pytest.raises(Exception, match="'all'"):
            job("a")
    assert [usage.used for usage in own.status("a").usage] == [1, 0]


def test_a_slot_that_moves_is_followed_and_a_dead_shard_touches_only_its_tenants(cluster):
    throttle, (first, second, third) = Throttle("t", rate="1/day", burst=3), cluster.nodes
    throttle.acquire("b")
    slot = redis.crc.key_slot(b"b")
    ids = {node: node.client.execute_command("CLUSTER", "MYID") for node in cluster.nodes}
    second.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", ids[first])
    first.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", ids[second])
    first.client.migrate("127.0.0.1", second.port, ["throttle:1:{b}:t"], 0, 10_000)
    assert throttle.acquire("b").remaining == 1
    for node in (second, first, third):
        node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", ids[second])
    assert throttle.acquire("b").remaining == 0
    third.kill()
    on_third = [redis.crc.key_slot(str(n).encode()) >= 16384 * 2 // 3 for n in range(30)]
    assert [decision.degraded for decision in throttle.acquire_many(range(30))] == on_third


@pytest.mark.parametrize("kind", ["cluster", "regions", "valkey", "least rights"])
def test_tasks_are_parked_and_released(fleet, request, start_redis, kind):
    if kind == "cluster":
        url = request.getfixturevalue("cluster").url
    elif kind == "least rights":
        limiter = start_redis()
        limiter.client.execute_command("ACL SETUSER", "w", "on", ">secret", "~throttle:*", *RIGHTS)
        url = limiter.url.replace("//", "//w:secret@")
    elif kind == "regions":
        url = {"eu": start_redis().url, "us": start_redis().url}
    else:
        url = start_redis(binary=valkey_binary() or missing("valkey-server on PATH")).url
    throttles = {"api": {"per_second": 0}, "all": {"per_second": 100, "shared": True}}
    workers = fleet(
        throttles=throttles, settings={"throttle_url": url, "throttle_backlog": "redis"}
    )
    workers.start()
    for tenant in "abcd":
        workers.send(tenant, 25)
        workers.wait_for_waiting(tenant, 25)
    workers.throttle().set_limits(Throttle.ALL, Limits(per_second=30))
    assert_within_limit(workers.wait_for(100), 100)
    assert "out of reach" not in workers.logs()
    for tenant in "abcd":
        assert_each_ran_once(workers.events(tenant=tenant), 25)
        assert_within_limit(workers.events(tenant=tenant), 30)


def test_parked_tasks_come_out_when_their_tenant_has_changed_region(fleet, start_redis):
    old, new = start_redis(), start_redis()
    tenant = next(t for t in "abcdefgh" if Store({"old": 0, "new": 1}, prefix="p").server(t))
    settings = {"throttle_url": {"old": old.url}, "throttle_backlog": "redis"}
    workers = fleet(per_second=0, settings=settings).start()
    workers.send(tenant, 20)
    workers.wait_for_waiting(tenant, 20)
    workers.workers[0].stop()
    workers.config["settings"]["throttle_url"] = {"old": old.url, "new": new.url}
    workers.config["throttles"] = {"api": {"per_second": 50}}
    assert_each_ran_once(workers.start().wait_for(20), 20)
    wait_until(lambda: not old.client.keys("*:entries"))


def test_one_regions_outage_touches_only_its_tenants(start_redis):
    eu, us = start_redis(), start_redis()
    configure(throttle_url={"eu": eu.url, "us": us.url}, throttle_region=lambda tenant: tenant[:2])
    throttle = Throttle("t", per_hour=1)
    us.kill()
    assert [d.degraded for d in throttle.acquire_many(["eu-1", "us-1"])] == [False, True]
    with pytest.raises(ValueError, match="throttle_region gave 'ap'"):
        throttle.acquire("ap-1")


def test_a_new_region_takes_its_share_and_moves_nobody_else():
    before, after = (Store({name: name for name in names}, prefix="p") for names in ("abc", "abcd"))
    moved = Counter(
        after.server(t) for t in map(str, range(2000)) if before.server(t) != after.server(t)
    )
    assert list(moved) == ["d"]
    assert 400 < moved["d"] < 600


def test_a_region_with_its_own_redis_takes_its_share_of_every_limit(server):
    configure(throttle_url=server.url, throttle_share="0.25")
    throttle = Throttle("t", per_hour=8, burst=40, per_day=100, concurrency=8)
    assert [(u.limit, u.capacity) for u in throttle.status("a").usage] == [
        (2, 10),
        (25, 25),
        (2, 2),
    ]
