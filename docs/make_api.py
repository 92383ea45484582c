"""Write docs/api.md from the docstrings: ``python docs/make_api.py``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import bayesrv

INTRODUCTION = """# Python reference

`python docs/make_api.py` writes this page from the docstrings; edit those.

Leading axes are batch axes, and NumPy or JAX arrays go in. Bad input raises `BayesrvError`;
input that was used in part gives a `BayesrvWarning`. The release is `__version__`.
[Which inversion to use](choosing.md) leads to the method behind each function.
"""
GROUPS = {
    "Files and sweeps": "invert dealias kdp screen doppler_spectra save open_iq load_model",
    "Inversions of arrays": "invert_moments invert_power fit_acf invert_spectrum dealias_spectra "
    "invert_phase alias_posterior",
    "Results": "Posterior Status spectrum_moments spectrum_peaks sample",
    "Schedules and inputs": "Schedule predict_errors best_schedule average_powers estimate_acf",
    "Errors": "BayesrvError BayesrvWarning",
}
NOTES = {
    "Inversions of arrays": "These work under `jit` and `vmap`. All but `alias_posterior` return "
    "a `Posterior`: see [Errors](errors.md).",
    "simulate": "Simulated I/Q. `bayesrv simulate MODEL -o iq.nc` records `storms`.",
    "distributions": "The likelihoods, for NumPyro: see [Sampling](sampling.md).",
    "plot": "See [Plotting](plotting.md).",
    "classic": "Published estimators, without errors: see [Classic methods](classic.md).",
}


def in_one_style(text: str) -> str:
    """`text` with any sections in NumPy's style turned into Google's."""
    head, *sections = re.split(r"^(Parameters|Attributes|Returns|Raises)\n-+\n", text, flags=re.M)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title != "Returns":
            body = re.sub(r"^([\w*, ]+?)(?: :.*)?\n    ", r"\1: ", body, flags=re.M)
        head += f"{title.replace('Parameters', 'Args')}:\n{textwrap.indent(body, '    ')}"
    return head


def markdown(item: Any) -> str:
    """The docstring, with its sections of arguments and attributes as lists."""
    lines, listing = [], False
    for line in in_one_style(inspect.cleandoc(item.__doc__ or "")).replace("``", "`").splitlines():
        if heading := re.fullmatch(r"(Args|Attributes|Returns|Raises):", line):
            listing = heading[1] != "Returns"
            lines += [f"**{heading[1].replace('Args', 'Arguments')}**", ""]
        elif listing and (entry := re.fullmatch(r"    ([\w*, ]+): (.*)", line)):
            lines.append(f"- `{entry[1].replace(', ', '`, `')}`: {entry[2]}")
        elif lines and (listing or "**Returns**" in lines) and line.startswith(" "):
            lines.append("  " * listing + line.strip())
        else:
            lines.append(line)
    return "\n".join(lines)


def call(name: str, item: Any) -> str:
    """How `item` is called, without annotations."""
    parameters = inspect.signature(item).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def entry(name: str, item: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if not (inspect.isclass(item) and issubclass(item, Exception | Enum)):
        yield f"`{call(name, item)}`"
    yield markdown(item)
    if inspect.isclass(item) and issubclass(item, Enum):
        flags = re.findall(r'(\w+) = (\d+)\n +"""(.*?)"""', inspect.getsource(item), re.S)
        yield "\n".join(f"- `{flag}` ({value}): {meaning}" for flag, value, meaning in flags)
    elif inspect.isclass(item):
        for key, member in vars(item).items():
            is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            is_property = isinstance(member, property | cached_property)
            if key[0] != "_" and (is_method or is_property) and member.__doc__:
                yield f"#### `{call(key, getattr(item, key)) if is_method else key}`"
                yield markdown(member)


def page() -> str:
    groups = {title: names.split() for title, names in GROUPS.items()}
    for module in ("simulate", "distributions", "plot", "classic"):
        groups[module] = [f"{module}.{name}" for name in getattr(bayesrv, module).__all__]
    index, body = ["| subject | names |", "| --- | --- |"], []
    for title, names in groups.items():
        heading = f"`{title}`" if title.islower() else title
        links = (f"[`{n.split('.')[-1]}`](#{n.lower().replace('.', '')})" for n in names)
        index.append(f"| {heading} | {', '.join(links)} |")
        body += [f"## {heading}", NOTES.get(title, "")]
        for name in names:
            body += entry(name, attrgetter(name)(bayesrv))
    return "\n\n".join(filter(None, [INTRODUCTION.strip(), "\n".join(index), *body])) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
