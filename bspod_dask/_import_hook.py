"""Register the `spod` accessor whenever xarray is imported, without importing xarray for it."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def import_after(trigger: str, module: str) -> None:
    """Import `module` now if `trigger` is loaded, else as soon as it is."""
    if trigger in sys.modules:
        importlib.import_module(module)
    else:
        sys.meta_path.insert(0, _Watcher(trigger, module))


class _Watcher:
    def __init__(self, trigger: str, module: str) -> None:
        self.trigger, self.module, self.searching = trigger, module, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self.trigger or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == self.trigger:
                importlib.import_module(self.module)

        spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec
