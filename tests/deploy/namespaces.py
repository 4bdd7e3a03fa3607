"""Runs a Compose file's services as Docker would, but with the kernel's namespaces alone.

Each service is process 1 of its own network, mount and process namespaces, under a read-only root
that holds only the image, its volumes and a /tmp. All addresses lie on one bridge, in a namespace
made here that has no route to anywhere else. A service dies with the process that started it.
"""

import ctypes
import itertools
import os
import re
import shlex
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import yaml

TOOLS = ("ip", "nft", "ss", "unshare", "nsenter", "setpriv", "chroot")
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64")
_NETWORKS = itertools.count()
_CLONE_NEWNET = 0x40000000


def interpolate(value, example):
    """As Compose does, but any variable other than PEEROPT_EXAMPLE is an error."""
    if isinstance(value, dict):
        return {key: interpolate(one, example) for key, one in value.items()}
    if isinstance(value, list):
        return [interpolate(one, example) for one in value]
    if not isinstance(value, str):
        return value
    value = value.replace("${PEEROPT_EXAMPLE:-}", example)
    assert "$" not in value.replace("$$", ""), f"Compose would expand {value!r}"
    return value.replace("$$", "$")


def read_compose(text, example=""):
    return interpolate(yaml.safe_load(text), example)


def wait_for(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"{what}: not within {seconds} s"
        time.sleep(0.25)
    return found


def _run(*words, text=None):
    done = subprocess.run(words, input=text, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, f"{shlex.join(words)}: {done.stderr}"
    return done.stdout


def _enter(namespace):
    with open(f"/run/netns/{namespace}") as file:
        assert ctypes.CDLL(None).setns(file.fileno(), _CLONE_NEWNET) == 0


class Project:
    """Use it with `with`. `folder` gets the volumes and each service's log."""

    def __init__(self, file, image, folder):
        self.file, self.image, self.folder = file, image, folder
        self.services = read_compose(file.read_text())["services"]
        self.addresses, self._namespaces, self._launchers = {}, {}, {}
        self._hub = f"peeropt-{os.getpid()}-{next(_NETWORKS)}"
        self._serial = itertools.count(2)
        self._inside_hub = ThreadPoolExecutor(1, initializer=_enter, initargs=(self._hub,))
        self._http = httpx.Client(timeout=5, trust_env=False)

    def __enter__(self):
        etc = self.folder / "etc"
        etc.mkdir(mode=0o755, parents=True)
        (etc / "nsswitch.conf").write_text("hosts: files\n")
        self._publish_names()
        _run("ip", "netns", "add", self._hub)
        self._ip(self._hub, "link add br0 type bridge", "addr add 10.77.0.1/16 dev br0")
        self._ip(self._hub, "link set br0 up")
        return self

    def __exit__(self, *details):
        for name in list(self._launchers):
            self.stop(name, signal.SIGKILL)
        self._http.close()
        self._inside_hub.shutdown()
        for namespace in (*self._namespaces.values(), self._hub):
            _run("ip", "netns", "delete", namespace)

    def up(self):
        self.start_all()
        for name in self.services:
            self.wait_until_healthy(name)

    def start_all(self):
        for name, service in self.services.items():
            for other, need in service.get("depends_on", {}).items():
                assert need == {"condition": "service_completed_successfully"}
                assert self._launchers[other].wait(60) == 0, self.log(other)
            self.start(name)

    def update(self):
        """As `docker compose up` on a changed file. Returns the services that it had to start."""
        before, self.services = self.services, read_compose(self.file.read_text())["services"]
        changed = [name for name, service in self.services.items() if service != before.get(name)]
        for name in changed:
            if name in before:
                self.stop(name)
            self.start(name)
        return changed

    def start(self, name, address=None):
        """In a new namespace, at a new address unless one is given."""
        serial = next(self._serial)
        namespace = self._namespaces[name] = f"{self._hub}-{serial}"
        _run("ip", "netns", "add", namespace)
        self._ip(namespace, "link set lo up")
        if self.services[name].get("network_mode") != "none":
            self._connect(
                name, f"v{serial}", address or f"10.77.{serial // 250}.{serial % 250 + 1}"
            )
        alone = ["unshare", "--mount", "--pid", "--ipc", "--fork", "--kill-child"]
        words = ["setpriv", "--pdeathsig", "KILL", "ip", "netns", "exec", namespace, *alone]
        with (self.folder / f"{name}.log").open("ab") as log:
            self._launchers[name] = subprocess.Popen(
                [*words, "sh", "-ec", self._script(name)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # As a container, it gets its own share of the processors.
            )

    def stop(self, name, number=signal.SIGTERM):
        """The exit status, within the ten seconds that Docker allows. The name stops resolving."""
        if pid := self._pid(name):
            os.kill(pid, number)
        elif self._launchers[name].poll() is None:
            self._launchers[name].kill()
        status = self._launchers[name].wait(10)
        del self._launchers[name]
        if self.addresses.pop(name, None):
            self._ip(self._namespaces[name], "link delete eth0")
        self._publish_names()
        _run("ip", "netns", "delete", self._namespaces.pop(name))
        return status

    def execute(self, name, *words):
        """As `docker compose exec`."""
        inside = ["nsenter", "-t", str(self._pid(name)), "--mount", "--net", "--pid", "-r", "-w"]
        command = [*inside, *self._as_user(name), *words]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    def wait_until_healthy(self, name):
        def healthy():
            assert self._launchers[name].poll() is None, self.log(name)
            return self._pid(name) and self.execute(name, *check["test"][1:]).returncode == 0

        if check := self.services[name].get("healthcheck"):
            assert check["test"][0] == "CMD"
            wait_for(healthy, f"{name} is healthy", 600)

    def request(self, name, path, method="GET", **headers):
        """To the service's published port, as from the host. None if nothing answers."""
        if name not in self.addresses:
            return None
        outer, inner = self.services[name]["ports"][0].rsplit(":", 1)
        url, headers = f"http://{self.addresses[name]}:{inner}{path}", headers | {"host": outer}
        try:
            return self._inside_hub.submit(
                self._http.request, method, url, headers=headers
            ).result()
        except httpx.TransportError:
            return None

    def drop(self, name, senders=(), percent=100):
        """Have nftables discard packets that reach `name` from those services, or from any."""
        sources = ", ".join(self.addresses[one] for one in senders) or "10.77.0.2-10.77.255.254"
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        rule = f"ip saddr {{ {sources} }} {chance} counter drop"
        rules = f"table ip faults {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}"
        self._within(name, "nft", "-f", "-", text=rules)

    def heal(self, name):
        """End the dropping, and return how many packets it took."""
        rules = self._within(name, "nft", "list", "ruleset")
        self._within(name, "nft", "flush", "ruleset")
        return sum(map(int, re.findall(r"packets (\d+)", rules)))

    def connections(self, name, address):
        """The local ends of the connections that `name` believes it has with `address`."""
        lines = self._within(name, "ss", "-Htn", "state", "established", "dst", address)
        return {tuple(line.split()[2:4]) for line in lines.splitlines()}

    def neighbor_entries(self):
        """In all of the project's namespaces together, as the kernel's limit counts them."""
        everywhere = (*self._namespaces.values(), self._hub)
        listed = (_run("ip", "-4", "-n", one, "neigh", "show", "nud", "all") for one in everywhere)
        return sum(text.count("\n") for text in listed)

    def usage(self):
        """The running services' processor time in seconds, and their memory in bytes: the sum of
        their resident peaks, and what they hold now with each shared page counted once."""
        seconds = peaks = held = 0
        for pid in filter(None, map(self._pid, self._launchers)):
            user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
            seconds += (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
            sizes = "".join(
                Path(f"/proc/{pid}/{one}").read_text() for one in ("status", "smaps_rollup")
            )
            peaks += 1024 * int(re.search(r"VmHWM:\s*(\d+)", sizes)[1])
            held += 1024 * int(re.search(r"Pss:\s*(\d+)", sizes)[1])
        return seconds, peaks, held

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def volume(self, name):
        return self.folder / "volumes" / name

    def _within(self, name, *words, text=None):
        return _run("ip", "netns", "exec", self._namespaces[name], *words, text=text)

    def _ip(self, namespace, *commands):
        _run("ip", "-n", namespace, "-batch", "-", text="\n".join(commands))

    def _connect(self, name, port, address):
        namespace = self._namespaces[name]
        mac = ":".join(f"{int(part):02x}" for part in ("2", "0", *address.split(".")))
        pair = f"link add {port} type veth peer name eth0 address {mac} netns {namespace}"
        self._ip(self._hub, pair, f"link set {port} master br0 up")
        self._ip(namespace, f"addr add {address}/16 dev eth0", "link set eth0 up")
        self.addresses[name] = address
        self._publish_names()

    def _publish_names(self):
        names = {"localhost": "127.0.0.1", **self.addresses}
        draft = self.folder / "etc" / "hosts.new"
        draft.write_text("".join(f"{address} {name}\n" for name, address in names.items()))
        draft.replace(draft.with_name("hosts"))

    def _pid(self, name):
        launcher = self._launchers[name]
        if launcher.poll() is not None:
            return None
        children = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text()
        return int(children) if children else None

    def _as_user(self, name):
        service = self.services[name]
        user, group = service.get("user", self.image.user).split(":")
        settings = self.image.environment | service.get("environment", {})
        return [
            *("setpriv", "--reuid", user, "--regid", group, "--clear-groups", "--no-new-privs"),
            *("--bounding-set", "-all", "--pdeathsig", "keep", "env", "-i"),
            *(f"{key}={value}" for key, value in settings.items()),
        ]

    def _mounts(self, name):
        """(source, target, read-only) for all that the service sees."""
        for folder in (*map(Path, _SYSTEM), *self.image.folders):
            if folder.exists():
                yield folder, folder, True
        yield self.folder / "etc", "/etc", True
        for device in ("/dev/null", "/dev/urandom"):
            yield Path(device), device, False
        for entry in self.services[name].get("volumes", ()):
            if isinstance(entry, dict):
                yield self.file.parent / entry["source"], entry["target"], entry["read_only"]
                continue
            volume, target, *flags = entry.split(":")
            self.volume(volume).mkdir(parents=True, exist_ok=True)
            if target in self.image.owned:
                os.chown(self.volume(volume), *map(int, self.image.user.split(":")))
            yield self.volume(volume), target, flags == ["ro"]

    def _script(self, name):
        service, root = self.services[name], self.folder / "root"
        root.mkdir(exist_ok=True)
        steps = [["umask", "022"], ["mount", "-t", "tmpfs", "-o", "mode=755", "root", root]]
        for entry in service.get("tmpfs", ()):
            target, _, options = entry.partition(":")
            options = f"noexec,nosuid,nodev,X-mount.mkdir,{options}"  # Docker's defaults.
            steps.append(["mount", "-t", "tmpfs", "-o", options, "tmpfs", f"{root}{target}"])
        steps.append(["mount", "-t", "proc", "-o", "X-mount.mkdir", "proc", f"{root}/proc"])
        for source, target, read_only in self._mounts(name):
            inside = f"{root}{target}"
            make = ["mkdir", "-p"] if source.is_dir() else ["install", "-D", "/dev/null"]
            steps.append([*make, inside])
            steps.append(["mount", "-o", "bind,ro" if read_only else "bind", source, inside])
        if service.get("read_only"):
            steps.append(["mount", "-o", "remount,bind,ro", root])
        command = [*self._as_user(name), *self.image.entrypoint, *service["command"]]
        steps.append(["exec", "chroot", root, *command])
        return "\n".join(shlex.join(map(str, step)) for step in steps)
