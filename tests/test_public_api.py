"""What is public is a promise. After adding to it, run this file to update the list; nothing may leave it."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxrbdo as rb
from jaxrbdo.tables import Result

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(parameters)))


def members(owner, cls):
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    fields |= {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
    for name in sorted(fields | {name for name in dir(cls) if not hasattr(Exception, name)}):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            yield f"{owner}.{name}{signature(member) if inspect.isroutine(member) else ''}"


def descendants(cls):
    return [own for child in cls.__subclasses__() for own in (child, *descendants(child))]


def public():
    for prefix, module in (("rb", rb), ("rb.doe", rb.doe), ("rb.plot", rb.plot)):
        for name in sorted(module.__all__):
            item = getattr(module, name)
            is_described = callable(item) and not (isinstance(item, type) and issubclass(item, Exception))
            yield f"{prefix}.{name}{signature(item) if is_described else ''}"
            if isinstance(item, type):
                yield from members(f"{prefix}.{name}", item)
    for cls in sorted(descendants(Result), key=lambda cls: cls.__name__):
        if not cls.__name__.startswith("_") and cls.__name__ != "Solutions":  # a base alone
            yield from members(cls.__name__, cls)


def test_the_public_names_and_signatures_are_pinned():
    assert list(public()) == PINNED.read_text().splitlines()


def test_every_public_name_is_in_the_reference():
    reference = set(re.findall(r"(?m)^::: .*\.(\w+)$", (Path(__file__).parents[1] / "docs" / "api.md").read_text()))
    assert {*rb.__all__, *rb.doe.__all__, *rb.plot.__all__} - reference == {"doe", "plot"}


def test_names_are_imported_on_first_use_even_inside_a_trace():
    script = (
        "import sys, jax, jaxrbdo as rb\n"
        "assert not {'matplotlib', 'pandas', 'optax', 'pydoe', 'jaxrbdo.model'} & set(sys.modules)\n"
        "with jax.checking_leaks(): jax.make_jaxpr(lambda x: [getattr(rb, name) for name in rb.__all__] and x)(1.0)\n"
        "modules = [vars(m) for name, m in sys.modules.items() if name.startswith('jaxrbdo')]\n"
        "assert not any(isinstance(x, jax.Array) for module in modules for x in module.values())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    PINNED.write_text("\n".join(public()) + "\n")
