"""A Ray cluster's address can be spelt in several ways, so this module parses and compares addresses."""

import ipaddress
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

import psutil

from lfgibbs_ray.errors import Error

CLIENT_PORT = 10001
_THIS_MACHINE = "this machine"


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int

    @classmethod
    def of(cls, address: str) -> "Endpoint":
        try:
            parts = urlsplit(address if "://" in address else f"//{address}")
            port = parts.port or (CLIENT_PORT if parts.scheme else None)
            if parts.scheme in ("", "ray") and parts.hostname and port:
                return cls(parts.hostname, port)
        except ValueError:
            pass
        raise Error(
            f"No Ray cluster answers at {address!r}, which is not an address of one. Give the head's "
            f"host:port, ray://host:{CLIENT_PORT} for Ray Client, or no address to run here."
        )

    def listening(self) -> bool:
        try:
            socket.create_connection((self.host, self.port), timeout=5).close()
        except (OSError, UnicodeError):
            return False
        return True

    def _machines(self) -> set[str]:
        try:
            resolved = {str(entry[4][0]) for entry in socket.getaddrinfo(self.host, None)}
        except (OSError, UnicodeError):
            return {self.host}
        local = {entry.address for entries in psutil.net_if_addrs().values() for entry in entries}
        return {
            _THIS_MACHINE if ip in local or ipaddress.ip_address(ip).is_loopback else ip for ip in resolved
        }

    def same_as(self, other: "Endpoint") -> bool:
        """Tell whether both lead to one port of one host, which can have several names and addresses."""
        if self.port != other.port:
            return False
        return self.host == other.host or bool(self._machines() & other._machines())
