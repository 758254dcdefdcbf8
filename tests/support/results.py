"""A sampling result without the set-up of ``pm.sample``."""

import xarray as xr

from econzoo.custom_steps.hooks.fused import draw_chain


def one_chain(model, draws, tune, seed=1):
    """One chain of a model's fused step, laid out as ``pm.sample`` would."""

    def group(arrays, lead=()):
        dims = {name: (*lead, *model.named_vars_to_dims.get(name, ())) for name in arrays}
        used = {dim for names in dims.values() for dim in names}
        coords = {dim: list(model.coords[dim]) for dim in used if model.coords.get(dim)}
        coords |= {"chain": [0], "draw": range(draws)} if lead else {}
        return xr.Dataset({name: (dims[name], arrays[name]) for name in arrays}, coords)

    chain = draw_chain(model, draws, tune=tune, random_seed=seed)
    groups = {
        "posterior": group({name: x[None] for name, x in chain.items()}, ("chain", "draw")),
        "constant_data": group({x.name: x.get_value() for x in model.data_vars}),
        "observed_data": group({x.name: model.rvs_to_values[x].data for x in model.observed_RVs}),
    }
    return xr.DataTree.from_dict(groups)
