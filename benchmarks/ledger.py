"""Record how each of many problems is solved, and compare two such records.

    python -m benchmarks.ledger write FILE [--public FOLDER [--units 2]] [--only WORD ...]
    python -m benchmarks.ledger compare OLD NEW

A record has a line of JSON for each problem. `compare` fails if a status is lost, an answer has
become wrong, or float64 takes a tenth more steps. It reports the warm times, which it cannot judge
unless both records are from one idle machine.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import minimax_jax as mj
from benchmarks import public
from benchmarks.timing import best_times, duration, header, row
from testbed import programs
from testbed.ledger_cases import FAMILIES, of_program

MORE_STEPS = 1.1  # over all the problems that both records solve
_SECONDS = 0.2  # of warm calls for each problem
_RIGHT = {"float64": programs.ACCURACY, "float32": 1e-3}  # errors below these count as none
_WORSE = 10  # above those, an error may grow this many times, as rounding alone can make it


def public_families(folder, units):
    for path in sorted(folder.rglob("*.mat")):

        def members(path=path):
            program, size = public.load(path)
            if (optimum := public.reference(program)) is not None:
                program = program if units is None else programs.reordered(program, size, units)
                yield "", of_program(programs.on_polytope, program, optimum, dense=False)

        yield (f"{path.parent.name}/{path.stem}", "float64"), members


def entry(member):
    solution = member.solve()
    return {
        "status": mj.Status(int(solution.status)).name,
        "expected": member.expected,
        "steps": int(solution.stats.steps),
        "error": float(f"{member.error(solution):.2g}"),
        "warm": float(f"{best_times({0: member.solve}, _SECONDS, rounds=2)[0]:.3g}"),
    }


def write(path, families):
    with path.open("w") as file:
        for (family, dtype), members in families:
            with jax.enable_x64(dtype == "float64"):
                for name, member in members():
                    line = {"problem": f"{family} {name}".strip(), "dtype": dtype} | entry(member)
                    print(json.dumps(line), file=file, flush=True)
                    row(*line.values())
            jax.clear_caches()


def read(path):
    lines = map(json.loads, path.read_text().splitlines())
    return {f"{line['problem']}, {line['dtype']}": line for line in lines}


def _is_solved(line):
    return line["status"] == line["expected"]


def _total(record, names, field):
    return sum(record[name][field] for name in names)


def _solved_by_both(old, new, dtype):
    shared = (name for name in old if name in new and old[name]["dtype"] == dtype)
    return [name for name in shared if _is_solved(old[name]) and _is_solved(new[name])]


def regressions(old, new):
    """What the new record has lost, in words."""
    for name, before in old.items():
        if (after := new.get(name)) is None:
            yield f"{name}: missing"
        elif _is_solved(before) and not _is_solved(after):
            yield f"{name}: {before['status']} became {after['status']}"
        elif after["status"] == "CONVERGED":
            allowed = max(_RIGHT[after["dtype"]], _WORSE * before["error"] * _is_solved(before))
            if not (_is_solved(after) and after["error"] <= allowed):
                yield f"{name}: CONVERGED with an error of {after['error']}"
    names = _solved_by_both(old, new, "float64")
    before, after = (_total(record, names, "steps") for record in (old, new))
    if after > MORE_STEPS * before:
        yield f"float64: {before} steps became {after}"


def _describe(line):
    return f"{line['status']}, {line['steps']}, {line['error']:.0e}, {duration(line['warm'])}"


def report(old, new):
    header("Changed", "Old: status, steps, error, warm", "New")
    for name in filter(new.__contains__, old):
        if any(old[name][field] != new[name][field] for field in ("status", "steps")):
            row(name, _describe(old[name]), _describe(new[name]))
    header("dtype", "Solved: old; new", "Steps: old; new", "Warm time, new ÷ old: mean, most")
    for dtype in _RIGHT:
        if names := _solved_by_both(old, new, dtype):
            lines = ([line for line in r.values() if line["dtype"] == dtype] for r in (old, new))
            ratios = [new[name]["warm"] / old[name]["warm"] for name in names]
            row(
                dtype,
                "; ".join(f"{sum(map(_is_solved, own))} of {len(own)}" for own in lines),
                "; ".join(str(_total(record, names, "steps")) for record in (old, new)),
                f"{np.exp(np.mean(np.log(ratios))):.2f}, {max(ratios):.2f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    writing, comparing = commands.add_parser("write"), commands.add_parser("compare")
    writing.add_argument("file", type=Path)
    writing.add_argument("--public", type=Path, help="solve this folder's problems instead")
    writing.add_argument("--units", type=float, help="shuffle them, and rescale by up to 10^UNITS")
    writing.add_argument("--only", nargs="+", default=[""], help="words that pick families")
    comparing.add_argument("old", type=Path)
    comparing.add_argument("new", type=Path)
    options = parser.parse_args()
    if options.command == "compare":
        old, new = read(options.old), read(options.new)
        report(old, new)
        sys.exit("\n".join(regressions(old, new)) or 0)
    families = (
        public_families(options.public, options.units) if options.public else FAMILIES.items()
    )
    picked = [f for f in families if any(word in f[0][0] for word in options.only)]
    if not picked:
        parser.error("there is no such problem")
    warnings.simplefilter("ignore", RuntimeWarning)
    write(options.file, picked)


if __name__ == "__main__":
    main()
