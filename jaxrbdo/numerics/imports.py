"""Recognizing the objects of a library that is slow to import, without importing it."""

import importlib
import sys
from typing import Any


def if_imported(name: str) -> Any:
    """The module, or None. It waits for another thread that is still importing it, as `sys.modules` would not."""
    return importlib.import_module(name) if name in sys.modules else None
