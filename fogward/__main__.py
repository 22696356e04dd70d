"""`python -m fogward`, which unlike the `fogward` command imports from the working folder first."""

import sys

from fogward import _name_clash

try:
    from fogward.cli import main

    main()
except ImportError:
    if clash := _name_clash():
        sys.exit(f"error: {clash}")
    raise
