"""kombu looks for timed-out messages only every 100 s. This has a worker look twice a second."""

from celery import signals
from kombu.transport.redis import Channel, QoS


def restore_eagerly():
    Channel.unacked_mutex_expire = 3  # or a worker killed while it looks stops all for 300 s
    restore = QoS.restore_visible
    QoS.restore_visible = lambda self, **_: restore(self, num=1000, interval=1)

    def on_ready(sender, **_):
        # The channel is a new one after each reconnect.
        sender.timer.call_repeatedly(
            0.5, lambda: sender.task_consumer.channel.qos.restore_visible()
        )

    signals.worker_ready.connect(on_ready, weak=False)
