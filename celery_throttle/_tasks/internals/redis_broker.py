"""kombu's Redis transport: its unacknowledged messages, and reading several at once."""

from __future__ import annotations

import time
from collections.abc import Collection
from typing import Any

from kombu.transport import redis, virtual
from kombu.utils.json import loads

# Pops messages and records them as unacknowledged, as kombu does one at a time. It goes round the
# queues, highest priority first, and stops at a task that is not among the names.
# ARGV: the hash and the index of unacknowledged messages, the time, the most to read, the names
# between newlines, the number of priorities, then each queue's lists.
_READ = """
local unacked, index, at, most, names, priorities = unpack(ARGV)
local read = {}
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
  if #read == before or #read >= tonumber(most) then return read end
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
        raws = client.eval(_READ, 0, *books, time.time(), most, names, len(steps), *lists)
        messages = [channel.Message(loads(raw), channel=channel) for raw in raws]
        for message in messages:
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


def forget_delivery(message: Any) -> None:
    """Keeps kombu from restoring a message as its channel closes. If Redis is out then, the error
    ends the worker, and the message waits for its visibility timeout."""
    qos = getattr(message.channel, "_qos", None)
    if isinstance(qos, redis.QoS):
        qos._delivered.pop(message.delivery_tag, None)


def restore_delivery(consumer: Any, message: Any) -> None:
    """Puts such a message back in its queue, over the consumer's present connection."""
    qos = getattr(consumer.task_consumer.channel, "qos", None)
    if isinstance(qos, redis.QoS):
        qos.restore_by_tag(message.delivery_tag)
