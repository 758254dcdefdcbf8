"""Print the alarms that ``check`` raises in each world, or with --sandwich the robust coverage."""

import argparse
import importlib
import pkgutil
import warnings
from collections import Counter

from benchmarks import checks, harness
from econzoo.functionals import diagnostics


def alarms(world: checks.World, fits: int) -> str:
    """How many fits raised the right alarm, or any at all, and which checks failed."""
    failed = []
    for seed in range(fits):
        table = diagnostics.check(world.fit(seed))
        failed.append(list(table.index[~table["passed"].fillna(True)]))
    count = sum(world.alarm in names if world.alarm else bool(names) for names in failed)
    each = Counter(name for names in failed for name in names)
    return f"{world.alarm or 'false alarms'}: {count} of {fits}; {dict(each.most_common())}"


if __name__ == "__main__":
    known = [m.name for m in pkgutil.iter_modules(checks.__path__) if m.name[0] != "_"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--world", default="", help="only the worlds whose name has this text")
    parser.add_argument("--fits", type=int, default=50)
    parser.add_argument("--sandwich", action="store_true")
    options = parser.parse_args()
    harness.quieten()
    warnings.simplefilter("ignore", UserWarning)
    for model in options.models or known:
        module = importlib.import_module(f"{checks.__name__}.{model}")
        if not options.sandwich:
            for world in (w for w in module.WORLDS if options.world in w.name):
                harness.show(f"{model}: {world.name}", alarms(world, options.fits))
        elif hasattr(module, "sandwich"):
            module.sandwich(options.fits)
