"""Killing a worker, or cutting it off, at a chosen task of a fit."""

import collections
import contextlib
import re
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from distributed import SchedulerPlugin
from distributed.comm import get_address_host

from scripts.measure import testbed

# The last words of tasks that only hand on what a stage has made.
_ERRANDS = {"pass", "receipt", "select", "value"}


def stage_of(key):
    """The words of a key `bigdmd-WORDS-TOKEN`. An errand, or another's task, has None."""
    found = re.match(r"bigdmd((?:-[^\W\d_]+(?=-|$))+)", str(key[0] if isinstance(key, tuple) else key))
    words = found[1].split("-")[1:] if found else []
    return " ".join(words) if words and words[-1] not in _ERRANDS else None


class Watcher(SchedulerPlugin):
    """Counts the tasks that end in each stage. At the `number`th of `stage`, it runs the command for that task's host.

    The scheduler stands still meanwhile, so the strike lands before anyone learns of the task, however short the stage.
    """

    name = "watcher"

    def __init__(self, stage=None, number=0, commands=None):
        self.stage, self.number, self.commands = stage, number, commands
        self.ended, self.victim, self.struck_at = collections.Counter(), None, None

    def transition(self, key, start, finish, *_, worker=None, **__):
        if start == "processing" and finish in ("memory", "erred") and worker and (stage := stage_of(key)):
            self.ended[stage] += 1
            if stage == self.stage and self.ended[stage] == self.number:
                subprocess.run(self.commands[get_address_host(worker)], check=True)
                self.victim, self.struck_at = get_address_host(worker), time.monotonic()


def watched(client):
    """A copy of the scheduler's `Watcher`."""
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins[Watcher.name])


@dataclass
class Kill:
    """The worker gets SIGKILL, its disk is wiped, and a new one takes its place."""

    name = "killed"

    def command(self, network, host):
        return ["sh", "-c", f"kill -KILL {host.process.pid}"]

    def has_hit(self, network, host):
        return host.process.wait(10) == -signal.SIGKILL

    def mend(self, network, client, host):
        host.stop()
        testbed.start_worker(host)


@dataclass
class Cut:
    """The worker's link is down for some seconds."""

    seconds: float
    name = "cut off"

    def command(self, network, host):
        return network.link_command(host, "down")

    def has_hit(self, network, host):
        return network.is_cut_off(host)

    def mend(self, network, client, host):
        time.sleep(self.seconds)
        subprocess.run(network.link_command(host, "up"), check=True)
        # After a long cut the scheduler has dropped the worker, which then never comes back.
        if host.address not in map(get_address_host, client.nthreads()):
            Kill().mend(network, client, host)


@dataclass
class Outcome:
    """`victim` is the host's name, if the strike was seen to hit it while the work went on."""

    victim: str | None = None
    tasks: int = 0


@contextlib.contextmanager
def striking(network, client, strike, stage, number):
    """Strike during the block. Afterwards the cluster is whole again, and the `Outcome` is filled in."""
    hosts, outcome, over = {host.address: host for host in network.workers}, Outcome(), threading.Event()
    client.register_plugin(Watcher(stage, number, {at: strike.command(network, host) for at, host in hosts.items()}))

    def mend_once_struck():
        last_look = False
        while not last_look:
            last_look = over.wait(0.1)
            if host := hosts.get(watched(client).victim):
                has_hit = strike.has_hit(network, host)
                strike.mend(network, client, host)
                return host.name if has_hit else None
        return None

    with ThreadPoolExecutor(1) as pool:
        mending, began = pool.submit(mend_once_struck), time.monotonic()
        try:
            yield outcome
        finally:
            ended = time.monotonic()
            over.set()
            victim, watcher = mending.result(), watched(client)
            outcome.tasks = watcher.ended.total()
            outcome.victim = victim if victim and began < watcher.struck_at < ended else None
            client.register_plugin(Watcher())
            testbed.wait_for_workers(network, client)
