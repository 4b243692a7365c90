"""Build docs/reference.md from the docstrings. Run `make docs`."""

import dataclasses
import inspect
import re
from pathlib import Path

import minimax_jax as mj

GROUPS = {
    "Solving": [mj.minimax_solve, mj.minimize, mj.duality_gap, mj.crn_step],
    "Results": [mj.Solution, mj.Status, mj.Stats, mj.History],
    "Sets": [
        mj.Reals,
        mj.NonNegative,
        mj.Box,
        mj.Ball,
        mj.L1Ball,
        mj.Simplex,
        mj.Semidefinite,
        mj.Treeplex,
        mj.Polytope,
        mj.Constraint,
    ],
    "Methods": [
        mj.MinimaxAIPE,
        mj.NPE,
        mj.LEN,
        mj.Extragradient,
        mj.FirstOrder,
        mj.ANPE,
        mj.ALEN,
        mj.AIPE,
    ],
    "minimax_jax.problems": [getattr(mj.problems, name) for name in mj.problems.__all__],
    "minimax_jax.plot": [mj.plot.convergence],
}


def signature(item):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()
    ]
    return f"{item.__name__}{inspect.Signature(parameters)}"


def markdown(docstring):
    text, _, example = docstring.partition("\nExample:\n")
    text = re.sub(r"\n {8}(?=\S)", " ", text)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Returns|Attributes):\n", r"**\1**\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    ", "", text, flags=re.MULTILINE).rstrip()
    return text + (f"\n\n```pycon\n{inspect.cleandoc(chr(10) + example)}\n```" if example else "")


def reference():
    parts = ["# API reference", "Built from the docstrings by `make docs`."]
    for title, items in GROUPS.items():
        parts.append(f"## {title}")
        for item in items:
            parts.append(f"### {item.__name__}")
            if title != "Results":
                parts.append(f"`{signature(item)}`")
            parts.append(markdown(inspect.getdoc(item)))
            if title != "Methods" and dataclasses.is_dataclass(item):
                members = [(name, m) for name, m in vars(item).items() if name[0] != "_"]
                own = [
                    (name, m)
                    for name, m in members
                    if isinstance(m, property) or inspect.isfunction(m)
                ]
                parts += ["\n".join(f"- `{n}`: {inspect.getdoc(m)}" for n, m in own)] * bool(own)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
