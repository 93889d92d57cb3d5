"""What users may rely on.

public_surface.txt is the surface as it was released, and public_surface_next.txt has the lines that
are new or longer since. At a release, the second is appended to the first.
"""

import ast
import dataclasses
import inspect
import pkgutil

import pytest
import typer
from support import ROOT

import jetcal
from jetcal import cli


def described(name, value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        signature = inspect.signature(value)
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        yield f"{name}{inspect.Signature(bare)}"
        return
    yield name
    members = getattr(value, "__all__", [])
    if inspect.isclass(value) and not issubclass(value, Exception):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        members = [*dir(value), *(field.name for field in fields)]
    for member in sorted(member for member in members if not member.startswith("_")):
        yield from described(f"{name}.{member}", getattr(value, member, None))


def surface():
    for name in jetcal.__all__:
        yield from described(f"jetcal.{name}", getattr(jetcal, name))
    for name in cli.COMMANDS:
        command = typer.main.get_command(cli._app(name)).commands[name]
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield f"jetcal {name} {' '.join(sorted(flag for flag in flags if flag.startswith('-')))}"


def pinned(name):
    return (ROOT / "tests" / name).read_text().splitlines()


def parameters(line):
    """The positional parameters of a function's line in order, and the set of all the others."""
    arguments = ast.parse(f"def f({line.partition('(')[2]}: pass").body[0].args
    positional = [*(f"{a.arg}/" for a in arguments.posonlyargs), *(a.arg for a in arguments.args)]
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    others = {(a.arg, default and ast.unparse(default)) for a, default in keywords}
    rest = {("**", "")} if arguments.kwarg else set()
    return [positional, list(map(ast.unparse, arguments.defaults))], others | rest


def still_works(released, now):
    """Whether `now` is the same name, with at most new flags or new optional keywords."""
    if released.startswith("jetcal "):
        return released.split()[:2] == now.split()[:2] and set(released.split()) <= set(now.split())
    if "(" not in released or released.partition("(")[0] != now.partition("(")[0]:
        return released == now
    (old_order, old), (new_order, new) = parameters(released), parameters(now)
    return old_order == new_order and old <= new and all(d is not None for _, d in new - old)


def test_all_that_was_released_still_works():
    now = list(surface())
    released = pinned("public_surface.txt")
    assert [old for old in released if not any(still_works(old, line) for line in now)] == []


def test_nothing_becomes_public_by_accident():
    released = pinned("public_surface.txt")
    assert [line for line in surface() if line not in released] == pinned("public_surface_next.txt")


@pytest.mark.parametrize(
    ("released", "now"),
    [
        ("jetcal.f(a, b=1)", "jetcal.f(b=1)"),
        ("jetcal.f(a, b=1)", "jetcal.f(a, b=2)"),
        ("jetcal.f(a, *, b=1)", "jetcal.f(a, *, b=1, c)"),
        ("jetcal.f(**settings)", "jetcal.f(*, b=1)"),
        ("jetcal toy --a --b", "jetcal toy --a --c"),
        ("jetcal.Study.closure", "jetcal.Study.closure_sample"),
    ],
)
def test_a_break_would_be_noticed(released, now):
    assert not still_works(released, now)


def test_no_subpackage_hides_a_public_function():
    """Importing a subpackage sets it as an attribute of jetcal."""
    modules = {module.name for module in pkgutil.iter_modules(jetcal.__path__)}
    assert modules & set(jetcal.__all__) == {"plots"}


if __name__ == "__main__":
    new = [line for line in surface() if line not in pinned("public_surface.txt")]
    (ROOT / "tests/public_surface_next.txt").write_text("".join(f"{line}\n" for line in new))
