"""Which services a command is about."""

from collections.abc import Sequence

from perfsift.config import Config
from perfsift.errors import InputError
from perfsift.store import Store


def service_names(config: Config, only: Sequence[str] = ()) -> list[str]:
    """Those that are configured or have samples; or `only` these, which must be among them."""
    names = list(dict.fromkeys([*config.services, *Store(config.store).services()]))
    if unknown := [name for name in only if name not in names]:
        remedy = f"The services are: {', '.join(names)}." if names else "Record or ingest its profiles first."
        raise InputError(f"there is no service named {unknown[0]!r}", remedy, "--service")
    return list(dict.fromkeys(only)) or names
