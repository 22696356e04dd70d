"""coordinator.toml. The options of a solve are top-level keys, named as the flags of `fogward run` are."""

from pathlib import Path

from msgspec import structs

from coordinator.options import Options
from coordinator.timing import Timing
from protocol.settings import Address, FileName, Http, Log, read_settings

CONFIG_FORMAT = 1
DEFAULT_PORT = 5570


class CoordinatorConfig(Options, frozen=True, kw_only=True):
    """File names are relative to the folder of coordinator.toml."""

    listen: Address = f"0.0.0.0:{DEFAULT_PORT}"
    secret_key_file: FileName = "coordinator.key"
    enrolled_file: FileName = "enrolled.toml"
    state_file: FileName = "state.json"
    timing: Timing = Timing()
    http: Http = Http()
    log: Log = Log()

    @property
    def options(self) -> Options:
        return Options(**{field.name: getattr(self, field.name) for field in structs.fields(Options)})


def read_config(path: Path) -> CoordinatorConfig:
    return read_settings(path, CoordinatorConfig, CONFIG_FORMAT)
