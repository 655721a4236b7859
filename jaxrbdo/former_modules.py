"""Where version 0.1.0 kept its classes. A pickle names a class by its module, so those paths stay importable."""

import importlib
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "model.bounded": "inputs.marginals.bounded",
    "model.design": "inputs.design",
    "model.epistemic": "inputs.epistemic",
    "model.extremes": "inputs.marginals.extremes",
    "model.families": "inputs.marginals.tabulated",
    "model.from_scipy": "inputs.marginals.from_scipy",
    "model.joint": "inputs.joint",
    "model.layout": "inputs.layout",
    "model.marginals": "inputs.marginals.closed_form",
    "optimization.calibrated": "optimization.strategies.calibrated",
    "optimization.deterministic": "optimization.strategies.deterministic",
    "optimization.optax_optimizer": "optimization.optimizers.optax_optimizer",
    "optimization.pma": "optimization.strategies.pma",
    "optimization.ria": "optimization.strategies.ria",
    "optimization.single_loop": "optimization.strategies.single_loop",
    "optimization.slsqp": "optimization.optimizers.slsqp",
    "optimization.sora": "optimization.strategies.sora",
    "reliability.auto": "reliability.methods.auto",
    "reliability.design_points": "reliability.results.design_points",
    "reliability.edr": "reliability.methods.edr",
    "reliability.form": "reliability.methods.form",
    "reliability.fosm": "reliability.methods.fosm",
    "reliability.importance_sampling": "reliability.methods.importance_sampling",
    "reliability.moment_methods": "reliability.methods.moment_methods",
    "reliability.monte_carlo": "reliability.methods.monte_carlo",
    "reliability.result": "reliability.results.analysis",
    "reliability.sampling.result": "reliability.results.sampled",
    "reliability.sensitivity": "reliability.results.sensitivity",
    "reliability.sorm": "reliability.methods.sorm",
    "reliability.subset_simulation": "reliability.methods.subset_simulation",
    "reliability.udr": "reliability.methods.udr",
}
_RENAMED = {
    "reliability.sensitivity": {"Linearization": "GradientsAtMPPs"}
}  # by former module: former and present name


class _Importer:
    """A finder and a loader of modules that hold the names of the present ones."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != __package__ or rest not in _MOVED:
            return None
        return importlib.machinery.ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        """Python makes a plain module."""

    def exec_module(self, module: ModuleType) -> None:
        former = module.__name__.partition(".")[2]
        present = importlib.import_module(f"{__package__}.{_MOVED[former]}")
        vars(module).update({name: value for name, value in vars(present).items() if not name.startswith("__")})
        vars(module).update({old: getattr(present, new) for old, new in _RENAMED.get(former, {}).items()})


def install() -> None:
    sys.meta_path.append(_Importer())
