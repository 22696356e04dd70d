"""One site of a fog network. Internal: run it with `python -m fognode`."""
