"""The versions that CI tests are the ones that the package states."""

import tomllib

from packaging.requirements import Requirement
from packaging.version import Version


def versions(lines):
    stated = map(Requirement, lines)
    return {one.name: Version(bound.version) for one in stated for bound in one.specifier}


def test_every_floor_is_pinned_among_the_lowest_versions(request):
    root = request.config.rootpath
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    offered = [line for name in extras.keys() - {"test", "dev"} for line in extras[name]]
    floors = versions(project["dependencies"] + offered)
    pins = versions((root / "constraints-lowest.txt").read_text().splitlines()[1:])
    assert {name: pins.get(name) for name in floors} == floors
