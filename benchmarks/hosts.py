"""Hosts for a real cluster: each has its own network, processes, /tmp and home, and runs sshd.

They hang on a bridge in the caller's network namespace, which must have no route out.
"""

import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

SUBNET = "10.77.0"
_PACKAGES = {
    "/usr/sbin/sshd": "openssh-server",
    "ssh": "openssh-client",
    "ssh-keygen": "openssh-client",
    "rsync": "rsync",
    "ip": "iproute2",
    "unshare": "util-linux",
}
# These choose the kernels that do the arithmetic, and SSH does not pass them on.
_ARITHMETIC = ("OPENBLAS_", "MKL_", "BLIS_", "NPY_", "NUMBA_CPU_", "NUMBA_ENABLE_AVX", "GLIBC_TUNABLES")

# `ray stop` kills by name, which is safe only in a process namespace of its own.
_BOOT = """
set -e
mount -t tmpfs tmpfs /tmp; mount -t tmpfs tmpfs /dev/shm; mount -t tmpfs tmpfs /run; mkdir /run/sshd
sed "s#^root:\\([^:]*:[^:]*:[^:]*:[^:]*\\):[^:]*:.*#root:\\1:$1:/bin/bash#" /etc/passwd > "$1/passwd"
mount --bind "$1/passwd" /etc/passwd
hostname "$2"
until ip link show eth0 >/dev/null 2>&1; do sleep 0.1; done
ip link set lo up; ip addr add "$3/24" dev eth0; ip link set eth0 up
# A route to nowhere beyond the bridge: Ray finds its own address by looking one up.
ip route add default dev eth0
/usr/sbin/sshd -D -e -f "$4" &
wait
"""


def sh(*command: Any, **options: Any) -> Any:
    return subprocess.run([str(part) for part in command], check=True, **options)


def lacking() -> list[str]:
    packages = sorted({package for program, package in _PACKAGES.items() if not shutil.which(program)})
    return packages + (["root"] if os.geteuid() else [])


def login_script() -> str:
    settings = [f"{name}={value}" for name, value in os.environ.items() if name.startswith(_ARITHMETIC)]
    return f'export PATH="$HOME/bin:$PATH" AWS_EC2_METADATA_DISABLED=true {shlex.join(settings)}\n'


class Host:
    def __init__(self, folder: Path, number: int, sshd_config: Path) -> None:
        self.name, self.key = f"host-{number}", folder / "login"
        self.address, self.home = f"{SUBNET}.{number}", folder / f"home-{number}"
        (self.home / "bin").mkdir(parents=True)
        (self.home / "bin" / "python3").symlink_to(os.path.realpath(sys.executable))
        (self.home / ".bash_profile").write_text(login_script())
        (self.home / ".bashrc").touch()
        namespaces = ["--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--kill-child", "--mount-proc"]
        arguments = [self.home, self.name, self.address, sshd_config]
        with open(self.home / "sshd.log", "w") as log:
            self.process = psutil.Popen(
                ["unshare", *namespaces, "bash", "-c", _BOOT, "boot", *map(str, arguments)], stderr=log
            )
        self.wait_until(self.process.children)
        self.link = f"veth{number}"
        sh("ip", "link", "add", self.link, "type", "veth", "peer", "name", "eth0", "netns", self.process.pid)
        sh("ip", "link", "set", self.link, "master", "cluster0", "up")
        self.wait_until(lambda: "Server listening" in (self.home / "sshd.log").read_text())

    def wait_until(self, condition: Callable[[], Any]) -> None:
        deadline = time.monotonic() + 30
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.power_off()
                raise AssertionError(f"{self.address} did not boot: {(self.home / 'sshd.log').read_text()}")
            time.sleep(0.05)

    def run(self, command: str) -> str:
        """In a login shell. Returns what it printed."""
        options = ("-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null", "-oLogLevel=ERROR")
        line = ("ssh", "-i", self.key, *options, f"root@{self.address}", f"bash -lc {shlex.quote(command)}")
        return sh(
            *line, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ).stdout

    def titles(self) -> list[str]:
        found = []
        for process in self.process.children(recursive=True):
            try:
                found.append(" ".join(process.cmdline()))
            except psutil.Error:
                continue
        return found

    def power_off(self) -> None:
        """Ending its first process ends all the others."""
        if self.process.poll() is None:
            self.process.kill()
            self.process.wait()


@contextmanager
def hosts(folder: Path, count: int) -> Iterator[tuple[list[Host], Path]]:
    """Yields the hosts, and the key that logs in to them as root."""
    assert not lacking(), f"The cluster test needs {', '.join(lacking())}."
    links = sh("ip", "-o", "link", capture_output=True, text=True).stdout.splitlines()
    assert all(" lo:" in line or "NONE" in line for line in links), "run this through scripts/without-network"
    for name in ("login", "host"):
        sh("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name)
    settings = f"HostKey {folder}/host\nAuthorizedKeysFile {folder}/login.pub\nStrictModes no\nUsePAM no\n"
    (folder / "sshd_config").write_text(
        settings + "PermitRootLogin prohibit-password\nPasswordAuthentication no\n"
    )
    sh("ip", "link", "add", "cluster0", "type", "bridge")
    sh("ip", "addr", "add", f"{SUBNET}.1/24", "dev", "cluster0")
    sh("ip", "link", "set", "cluster0", "up")
    started: list[Host] = []
    try:
        started.extend(Host(folder, number, folder / "sshd_config") for number in range(2, 2 + count))
        yield started, folder / "login"
    finally:
        for host in started:
            host.power_off()
            # The kernel removes a dead host's link only later, and the next cluster would find it.
            subprocess.run(["ip", "link", "delete", host.link], check=False, capture_output=True)
        sh("ip", "link", "delete", "cluster0")
