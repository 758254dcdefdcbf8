"""Run every timing benchmark, and print the tables of docs/benchmarks.md. Keep the machine idle."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import harness, steps, table

MODELS = ["frontier", "iv", "panel", "block_rate", "easi"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(MODELS)}, steps; by default all"
    )
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    options = parser.parse_args()
    if unknown := set(options.names) - {*MODELS, "steps"}:
        parser.error(f"no benchmark called {', '.join(sorted(unknown))}")

    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    print(f"{machine}, Python {platform.python_version()}, {packages}")
    harness.quieten()
    speeds, costs = [], []
    for name in options.names or [*MODELS, "steps"]:
        print(f"\n## {name}\n", flush=True)
        if name == "steps":
            steps.main(options.quick)
        else:
            speed, cost = table.rows(name, options.quick)
            speeds.append(speed)
            costs.append(cost)
    print("", table.markdown(table.SPEED, speeds), table.markdown(table.COST, costs), sep="\n\n")


if __name__ == "__main__":
    main()
