"""coordinator.toml. The options of a solve are top-level keys, named as the flags of `fogward run` are."""

import os
from pathlib import Path

from msgspec import structs

from coordinator.solver.options import Options
from coordinator.store.file import FileStore
from coordinator.store.interface import Store
from coordinator.store.settings import EtcdSettings
from coordinator.timing import Timing
from protocol.errors import InputError
from protocol.keys import KeyText
from protocol.runtime.settings import Address, Addresses, FileName, Http, Log, read_toml, settings_of

CONFIG_FORMAT = 1
DEFAULT_PORT = 5570


class CoordinatorConfig(Options, frozen=True, kw_only=True):
    """File names are relative to the folder of coordinator.toml."""

    listen: Address = f"0.0.0.0:{DEFAULT_PORT}"
    advertise: Address | Addresses | None = None  # where sites reach it, for their tokens
    secret_key_file: FileName = "coordinator.key"
    admission_key: KeyText | None = None  # public. With it, a sealed network takes tokens
    enrolled_file: FileName = "enrolled.toml"
    state_file: FileName = "state.json"
    transcript_file: FileName | None = None  # for `fogward audit`
    store: EtcdSettings | None = None
    timing: Timing = Timing()
    http: Http = Http()
    log: Log = Log()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.admission_key is not None and self.privacy != "sealed":
            raise ValueError('admission_key is for a sealed network; add privacy = "sealed", or remove it')

    @property
    def options(self) -> Options:
        return Options(**{field.name: getattr(self, field.name) for field in structs.fields(Options)})


def read_config(path: Path) -> CoordinatorConfig:
    values = read_toml(path, CONFIG_FORMAT)
    # Every setting has a default, so a file that was never filled in would pass for one that means them.
    if not values and not os.environ.get("FOGWARD_LISTEN"):
        raise InputError(
            f"{path} has no settings, as if it were cut short; restore it, "
            f'or for a coordinator that every host can reach, write listen = "0.0.0.0:{DEFAULT_PORT}"'
        )
    return settings_of(values, CoordinatorConfig, path)


def open_store(config: CoordinatorConfig, folder: Path) -> Store:
    files = folder / config.state_file, folder / config.enrolled_file
    if config.store is None:
        return FileStore(*files)
    # Imported late, so that commands that only read the settings start without an HTTP client.
    from coordinator.store.etcd import EtcdStore
    from coordinator.store.gateway import Gateway

    return EtcdStore(Gateway(config.store, folder), *files)
