"""How efficient are 171 Indonesian rice farms? One factory call, and a plain ``pm.sample``."""

import arviz as az
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models, plots


def main():
    farms, villages = data.load_rice_farms()
    model = models.spatial_frontier(
        "log(goutput) ~ log(size) + log(seed) + log(urea) + log(totlabor)",
        farms,
        unit="id",
        time="season",
        weights=villages,
        kind="production",
    )
    idata = pm.sample(model=model, random_seed=2018)

    parameters = ["beta", "rho", "mean_inefficiency", "sigma_noise", "sigma_effect"]
    print(az.summary(idata, var_names=parameters, round_to=3).to_string())

    sample = ("chain", "draw")
    efficiency = functionals.frontier.efficiency(idata).mean("time")
    ranks = functionals.frontier.ranks(idata)
    table = pd.DataFrame(
        {
            "village": farms.groupby("id")["region"].first(),
            "efficiency": efficiency.mean(sample).to_series().round(3),
            "sd": efficiency.std(sample).to_series().round(3),
            "rank 5%": ranks.quantile(0.05, sample).to_series().astype(int),
            "rank 95%": ranks.quantile(0.95, sample).to_series().astype(int),
        }
    ).sort_values("efficiency", ascending=False)
    print("\nThe best farms\n", table.head(), "\n\nThe worst farms\n", table.tail(), sep="")

    plots.frontier.ranking(idata).figure.savefig("rice_farms.png", dpi=110)
    print("\nSaved the ranking to rice_farms.png")


# On macOS and Windows, PyMC's workers import this file again.
if __name__ == "__main__":
    main()
