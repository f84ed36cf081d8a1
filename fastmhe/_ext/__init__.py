"""The extension modules that setup.py builds from csrc/."""

import sys
from pathlib import Path

# Python started in a checkout finds these sources first, even after `pip install .` has put the
# built modules elsewhere.
__path__ += [str(Path(entry, "fastmhe", "_ext")) for entry in sys.path if isinstance(entry, str)]

try:
    from fastmhe._ext import cpu  # noqa: F401
except ImportError as error:
    raise ImportError(
        "fastmhe's extension modules are not built. In the checkout, run: pip install -e ."
    ) from error
