"""What users may rely on. A line of public_surface.txt may be added, but never removed."""

import dataclasses
import inspect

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


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == (ROOT / "tests/public_surface.txt").read_text().splitlines()
