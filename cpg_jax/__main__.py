"""``python -m cpg_jax`` is the ``cpg`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
