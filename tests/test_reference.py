"""The API reference lists all that is public, describes it fully, and its examples run."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
PREAMBLE = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
LISTED = re.findall(r"^::: (\S+)", PAGE, re.MULTILINE)
EXPORTERS = ("", ".models", ".samplers", ".panel", ".forecasting", ".studies", ".reports")
EXPORTERS += (".parts", ".partitions", ".estimation.gfe", ".estimation.gmm")


def documented():
    """Each function and class of the reference by name, and the members that it shows of each."""
    for name, options in re.findall(r"^::: (\S+)\n((?: .*\n)*)", PAGE, re.MULTILINE):
        value = pkgutil.resolve_name(name)
        if inspect.isclass(value) or inspect.isfunction(inspect.unwrap(value)):
            yield name, value
        for member in re.findall(r"\w+", options.partition("members: [")[2]):
            if inspect.isfunction(method := getattr(value, member)):
                yield f"{name}.{member}", method


DOCUMENTED = dict(documented())


def has_section(value, heading):
    return bool(re.search(rf"^{heading}\n-+$", inspect.getdoc(value) or "", re.MULTILINE))


def test_every_export_is_in_the_reference():
    listed = [pkgutil.resolve_name(name) for name in LISTED]
    missing = [
        f"{module.__name__}.{name}"
        for module in (importlib.import_module(f"bgre_jax{name}") for name in EXPORTERS)
        for name in module.__all__
        if not inspect.ismodule(value := getattr(module, name))
        and not any(value is one for one in listed)
    ]
    assert not missing


@pytest.mark.parametrize("name", DOCUMENTED)
def test_it_describes_its_arguments_and_result(name):
    value = DOCUMENTED[name]
    if inspect.isclass(value):
        assert value.__doc__
        return
    signature, text = inspect.signature(value), inspect.getdoc(value)
    described = re.findall(r"\w+", " ".join(re.findall(r"^[\w*, ]+?(?= :|$)", text, re.MULTILINE)))
    assert {*signature.parameters} - {"self", "cls"} <= {*described}
    assert has_section(value, "Returns") or signature.return_annotation is None


@pytest.fixture(scope="module")
def preamble():
    names = {}
    exec(PREAMBLE, names)
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_its_example_runs(name, preamble, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(DOCUMENTED[name])
    test = doctest.DocTestParser().get_doctest(text, dict(preamble), name, None, 0)
    assert test.examples
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(test).failed
