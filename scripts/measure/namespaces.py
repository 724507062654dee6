"""Test hosts made of Linux namespaces, each with a disk of its own, on a network that has no route out.

No namespace has a name. Each lasts only as long as its processes, and the kernel ends those with the first one.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from scripts.measure.processes import ROOT

TOOLS = ("hostname", "ip", "mount", "nsenter", "setpriv", "unshare")
WORKERS = tuple(f"worker{number}" for number in range(1, 5))
ADDRESSES = {name: f"10.0.0.{number}" for number, name in enumerate(("client", "scheduler", "storage", *WORKERS), 1)}


def run_isolated(command, **options):
    """Run a command as the first process of new namespaces, in which it may make a `Network`. Returns its status."""
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        sys.exit(f"This needs Linux with iproute2 and util-linux. Not found: {', '.join(missing)}.")
    ending_with_us = ["setpriv", "--pdeathsig", "KILL"]
    isolated = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
    return subprocess.call([*ending_with_us, *isolated, *command], **options)


class Traffic(NamedTuple):
    received: int
    sent: int


class Namespace:
    """A network stack and a host name: those of the process `pid`."""

    def __init__(self, pid):
        self.pid = pid

    def command(self, *words):
        return ["nsenter", "--target", str(self.pid), "--net", "--uts", *map(str, words)]

    def ip(self, words):
        subprocess.run(self.command("ip", *words.split()), check=True)

    def traffic(self, interface="eth0"):
        lines = Path(f"/proc/{self.pid}/net/dev").read_text(encoding="utf-8").splitlines()[2:]
        counters = {name.strip(): rest.split() for name, rest in (line.split(":") for line in lines)}[interface]
        return Traffic(int(counters[0]), int(counters[8]))

    def packets_without_route(self):
        names, values = Path(f"/proc/{self.pid}/net/snmp").read_text(encoding="utf-8").splitlines()[:2]
        return int(values.split()[names.split().index("OutNoRoutes")])


class Host(Namespace):
    """It runs one program at a time, which sees `disk` as the temp folder, and nothing in the `hidden` folders."""

    def __init__(self, pid, name, disk, hidden):
        super().__init__(pid)
        self.name, self.address, self.disk, self.hidden = name, ADDRESSES[name], disk, hidden
        self.process = None

    def start(self, module, *arguments):
        self.disk.mkdir()
        script = f'{self._mounting()} && exec "$@"'
        program = [sys.executable, "-m", module, *arguments]
        with open(self.disk.with_suffix(".log"), "a", encoding="utf-8") as log:
            command = self.command("unshare", "--mount", "sh", "-c", script, "sh", *program)
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def _mounting(self):
        temp, steps = Path(tempfile.gettempdir()).resolve(), []
        # The code must stay in sight, even if it lies in the temp folder.
        for code in sorted({ROOT, Path(sys.prefix).resolve()}):
            if code.is_relative_to(temp):
                place = self.disk / code.relative_to(temp)
                steps += [["mkdir", "-p", place], ["mount", "--bind", "-o", "ro", code, place]]
        steps.append(["mount", "--rbind", self.disk, temp])
        for folder in self.hidden:
            steps += [["mkdir", "-p", folder], ["mount", "-t", "tmpfs", "hidden", folder]]
        return " && ".join(shlex.join(map(str, step)) for step in [*steps, ["cd", temp]])

    def stop(self):
        """Kill the program and wipe the disk."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None
            shutil.rmtree(self.disk)

    def reset_peak_memory(self):
        Path(f"/proc/{self.process.pid}/clear_refs").write_text("5", encoding="utf-8")

    def peak_memory(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text(encoding="utf-8")
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])


class Network:
    """This process as the client, and a `Host` for each other address. Their disks and logs go in `folder`.

    The workers have a bridge of their own, so what they send and its uplink does not carry went between them.
    """

    def __init__(self, folder, hidden):
        if os.getpid() != 1:
            raise RuntimeError("A Network changes its process's interfaces and mounts, so start it by run_isolated.")
        self._holders = []
        self.client, self.switch = Namespace(os.getpid()), Namespace(self._new_namespace())
        self.hosts = {
            name: Host(self._new_namespace(), name, folder / name, hidden) for name in ADDRESSES if name != "client"
        }
        self.workers = [self.hosts[name] for name in WORKERS]
        self.switch.ip("link add name uplink type veth peer name downlink")
        for bridge, port in (("workers", "uplink"), ("others", "downlink")):
            self.switch.ip(f"link add name {bridge} up type bridge")
            self.switch.ip(f"link set dev {port} master {bridge} up")
        for name, namespace in {"client": self.client, **self.hosts}.items():
            self._plug_in(name, namespace)
        # With every name listed, no one asks a name server.
        names = folder / "hosts"
        listed = "".join(f"{at} {name}\n" for name, at in ADDRESSES.items())
        names.write_text(f"127.0.0.1 localhost\n{listed}", encoding="utf-8")
        subprocess.run(["mount", "--bind", names, "/etc/hosts"], check=True)

    def _new_namespace(self):
        command = ["unshare", "--net", "--uts", "sh", "-c", "echo ready && exec sleep infinity"]
        self._holders.append(holder := subprocess.Popen(command, stdout=subprocess.PIPE))
        if not holder.stdout.readline():
            raise RuntimeError("Could not make a network namespace.")
        return holder.pid

    def _plug_in(self, name, namespace):
        self.switch.ip(f"link add name {name} type veth peer name eth0 netns {namespace.pid}")
        self.switch.ip(f"link set dev {name} master {'workers' if name in WORKERS else 'others'} up")
        namespace.ip(f"address add {ADDRESSES[name]}/24 dev eth0")
        namespace.ip("link set dev eth0 up")
        namespace.ip("link set dev lo up")
        subprocess.run(namespace.command("hostname", name), check=True)

    def link_command(self, host, state):
        """What sets a host's link "up" or "down". That is done at the switch, as if a cable were pulled."""
        return self.switch.command("ip", "link", "set", "dev", host.name, state)

    def is_cut_off(self, host):
        shown = subprocess.run(host.command("ip", "link", "show", "dev", "eth0"), check=True, capture_output=True)
        return b"LOWER_UP" not in shown.stdout

    def bytes_between_workers(self):
        return sum(host.traffic().sent for host in self.workers) - self.switch.traffic("uplink").sent

    def packets_for_outside(self):
        return sum(each.packets_without_route() for each in (self.client, *self.hosts.values()))
