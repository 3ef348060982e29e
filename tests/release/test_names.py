"""Every name, argument and flag of the release is still there."""

from importlib import import_module

import pytest
from release import cases, cases_2, cases_3, records
from release.records import arguments, breaks

import nabc_jax as nabc

RELEASES = {"d8960fc": cases.stored("names"), "eb4df63": cases_2.stored("names"), "a8084aa": cases_3.stored("names")}
MODULES = sorted({(at, name.split(":")[0]) for at, names in RELEASES.items() for name in names if ":" in name})
COMMANDS = [(at, name) for at, names in RELEASES.items() for name in names if name.split()[0] == "nabc"]


def faults(value, entry):
    yield from breaks(entry["arguments"], arguments(value)) if "arguments" in entry else ()
    for base in entry.get("bases", ()):
        if base not in [kind.__name__ for kind in value.__mro__]:
            yield f"it is no longer a {base}"
    for member, old in entry.get("members", {}).items():
        if not hasattr(value, member) and member not in records.members(value):
            yield f"{member} is gone"
        elif old is not None:
            yield from (f"{member}: {fault}" for fault in breaks(old, arguments(getattr(value, member))))


@pytest.mark.parametrize(("release", "module"), MODULES)
def test_a_module_keeps_its_names_and_their_arguments(release, module):
    entries = {name.split(":")[1]: entry for name, entry in RELEASES[release].items() if name.startswith(f"{module}:")}
    found = import_module(module)
    assert [name for name in entries if not hasattr(found, name)] == []
    assert [
        f"{name}: {fault}" for name, entry in entries.items() for fault in faults(getattr(found, name), entry)
    ] == []


@pytest.mark.parametrize("release", RELEASES)
def test_objects_keep_their_attributes(release):
    objects = records.instances(cases.problem("one", False), nabc.load(cases.FILES / "rate_rejection.nc"))
    gone = [
        (kind, name)
        for kind, made in (objects | records.later_instances() | records.instances_of_format_3()).items()
        for name in RELEASES[release].get(f"instance {kind}", ())
        if not hasattr(made, name)
    ]
    assert gone == []


@pytest.mark.parametrize(("release", "command"), COMMANDS)
def test_a_command_keeps_its_arguments_and_flags(release, command):
    assert breaks(RELEASES[release][command], records.commands()[command]) == []


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a=0, b=1, c=2, d=3, **more: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=5, *, c=2: 0, "b has default 5, not 1"),
        (lambda a, b, *, c=2: 0, "b has default None, not 1"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has position 2, not 1"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_only_changes_that_break_a_call_count(new, fault):
    assert breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(new)) == ([fault] if fault else [])
