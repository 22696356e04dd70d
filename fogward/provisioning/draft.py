"""What `init` is about to write, so that nothing is written if anything is in the way."""

from collections.abc import Callable, Mapping
from pathlib import Path

import tomli_w

from coordinator.daemon.config import CONFIG_FORMAT
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.runtime.files import write_atomically
from protocol.runtime.settings import is_loopback


class Draft:
    def __init__(self) -> None:
        self.texts: dict[Path, str] = {}
        self.new_keys: dict[Path, KeyPair] = {}

    def keys_in(self, path: Path) -> KeyPair:
        """A key that is there is always kept."""
        if path.exists():
            return KeyPair.read(path)
        return self.new_keys.setdefault(path, KeyPair.generate())

    def write(self, force: bool, may_stay: Callable[[Path, str], bool] = lambda path, text: False) -> None:
        """Without `force`, a file that differs from its text is in the way, unless it `may_stay`."""
        stale = [
            path
            for path, text in self.texts.items()
            if path.exists() and path.read_bytes() != text.encode() and (force or not may_stay(path, text))
        ]
        if stale and not force:
            raise InputError(
                f"{stale[0]} exists and differs from what init would write; "
                "choose another folder, or add --force to replace the settings and keep the keys"
            )
        for path, keys in self.new_keys.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            keys.write(path)
        for path, text in self.texts.items():
            if path in stale or not path.exists():
                write_atomically(path, text)


def coordinator_text(host: str, address: str, port: int, http_port: int, more: Mapping[str, object]) -> str:
    """Nodes dial `address`, which is `host` and `port`."""
    listen = address if is_loopback(host) else f"[::]:{port}" if ":" in host else f"0.0.0.0:{port}"
    http = {"listen": f"127.0.0.1:{http_port}"}
    return tomli_w.dumps({"format": CONFIG_FORMAT, "listen": listen, **more, "http": http})
