"""Which US states get the most from their inputs? One factory call, and a plain ``pm.sample``."""

import pymc as pm

from econzoo import data, functionals, models, plots


def main():
    states, shapes = data.load_us_states()
    model = models.spatial_frontier(
        "log(gsp) ~ log(pc) + log(pcap) + log(emp) + C(year)",
        states,
        unit="state",
        time="year",
        weights=None,
        kind="production",
        persistent=True,  # lasting inefficiency, beside the transient kind
        effects="none",  # and every lasting gap counts as that
    )
    idata = pm.sample(model=model, random_seed=2018)

    print(functionals.diagnostics.check(idata), end="\n\n")
    scales = ["mean_persistent", "mean_inefficiency", "sigma_noise"]
    print(functionals.diagnostics.report(idata, scales).round(3).to_string())
    print("\nElasticities of output")
    print(
        functionals.diagnostics.report(functionals.frontier.elasticities(idata))
        .round(3)
        .to_string()
    )

    table = functionals.frontier.scores(idata).filter(regex="score|rank").round(2)
    print("\nThe best states\n", table.head(), "\n\nThe worst states\n", table.tail(), sep="")

    plots.frontier.on_map(idata, shapes, "total").figure.savefig("us_states.png", dpi=110)
    print("\nSaved the map to us_states.png")


# On macOS and Windows, PyMC's workers import this file again.
if __name__ == "__main__":
    main()
