"""kombu's Redis transport: its unacknowledged messages, and reading several at once."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from typing import Any

from kombu.transport import redis, virtual
from kombu.utils.json import loads

_MOST_BACKDATING_S = 0.1  # an idle worker may have asked long before the message was sent

# Pops messages and records them as unacknowledged, as kombu does one at a time. It goes round the
# queues, highest priority first, and stops at a task that is not among the names. A short
# queue is read in small batches, since a task that another worker reads may overtake a batch.
# ARGV: the hash and the index of unacknowledged messages, the time, the most to read, the names
# between newlines, the number of priorities, then each queue's lists.
_READ = """
local unacked, index, at, most, names, priorities = unpack(ARGV)
local read, waiting = {}, 0
for i = 7, #ARGV do waiting = waiting + redis.call('LLEN', ARGV[i]) end
most = math.min(tonumber(most), math.max(4, waiting / 16))
while true do
  local before = #read
  for first = 7, #ARGV, priorities do
    for i = first, first + priorities - 1 do
      local raw = redis.call('LINDEX', ARGV[i], -1)
      if raw then
        local ok, tag, record = pcall(function()
          local message = cjson.decode(raw)
          assert(string.find(names, '\\n' .. message.headers.task .. '\\n', 1, true))
          local route = message.properties.delivery_info
          local rest = cjson.encode(route.exchange) .. ',' .. cjson.encode(route.routing_key)
          return message.properties.delivery_tag .. '', '[' .. raw .. ',' .. rest .. ']'
        end)
        if not ok then return read end
        redis.call('HSET', unacked, tag, record)
        redis.call('ZADD', index, at, tag)
        read[#read + 1] = redis.call('RPOP', ARGV[i])
        break
      end
    end
  end
  if #read == before or #read >= most then return read end
end
"""


def can_read_many(consumer: Any) -> bool:
    """A worker that takes its queues in a strict order must go on choosing each message itself."""
    channel = consumer.task_consumer.channel
    return bool(
        consumer.hub
        and type(channel) in (redis.Channel, redis.SentinelChannel)
        and channel.ack_emulation
        and (channel.queue_order_strategy == "round_robin" or len(channel.active_queues) == 1)
    )


def read_many(consumer: Any, task_names: Collection[str], most: int) -> int:
    """Delivers a batch of these tasks' messages to the consumer, and sends the acknowledgements
    that it makes meanwhile together. Returns how many it read."""
    tasks = consumer.task_consumer
    channel, qos = tasks.channel, tasks.channel.qos
    prefix, steps = channel.global_keyprefix or "", channel.priority_steps
    lists = [prefix + channel._q_for_pri(q, step) for q in channel.active_queues for step in steps]
    books = (prefix + qos.unacked_key, prefix + qos.unacked_index_key)
    names = "\n".join(["", *task_names, ""])
    acknowledged: list[str] = []
    with channel.conn_or_acquire() as client:
        began = time.monotonic()
        raws = client.eval(_READ, 0, *books, time.time(), most, names, len(steps), *lists)
        messages = [channel.Message(loads(raw), channel=channel) for raw in raws]
        for index, message in enumerate(messages):
            message.throttle_read_at = began + index * 5e-6
            virtual.QoS.append(qos, message, message.delivery_tag)
        qos.ack = acknowledged.append
        try:
            for message in messages:
                tasks._receive_callback(message)
        finally:
            del qos.ack
            if acknowledged:
                pipeline = client.pipeline().zrem(qos.unacked_index_key, *acknowledged)
                pipeline.hdel(qos.unacked_key, *acknowledged).execute()
            for tag in acknowledged:
                virtual.QoS.ack(qos, tag)
    return len(messages)


def note_read_times(consumer: Any) -> None:
    """Redis serves readers in the order that they ask. So that time, unlike the time at which a
    busy worker gets round to a message, puts several workers' messages in the broker's order."""
    channel = consumer.task_consumer.channel
    if can_read_many(consumer):
        ask = channel._brpop_start

        def note_and_ask(*args: Any, **named: Any) -> None:
            channel.throttle_read_at = time.monotonic()
            ask(*args, **named)

        channel._brpop_start = note_and_ask


def read_at(message: Any) -> float:
    """When the worker asked for a message, on the monotonic clock, or else about now."""
    now = time.monotonic()
    at = vars(message).get("throttle_read_at") or getattr(message.channel, "throttle_read_at", now)
    return max(float(at), now - _MOST_BACKDATING_S)


def restore_after_reconnecting(consumer: Any) -> Callable[[], None]:
    """When its connection is lost, kombu restores the unacknowledged messages at once. If Redis
    is out, that ends the worker, and leaves them to their visibility timeout. This puts it off.
    Returns the function to call once the consumer has connected again."""
    on_lost, tags = consumer.on_connection_error_after_connected, list[str]()

    def redis_qos() -> Any:
        qos = getattr(consumer.task_consumer and consumer.task_consumer.channel, "_qos", None)
        return qos if isinstance(qos, redis.QoS) else None

    def put_off(error: Exception) -> None:
        if qos := redis_qos():
            tags.extend(tag for tag in qos._delivered if tag not in qos._dirty)
            qos._delivered.clear()
        on_lost(error)

    def restore() -> None:
        while tags:  # the last first, since each goes to the front
            consumer.task_consumer.channel.qos.restore_by_tag(tags[-1])
            tags.pop()

    consumer.on_connection_error_after_connected = put_off
    return restore
