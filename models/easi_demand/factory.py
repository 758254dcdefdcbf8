"""The factory of the EASI demand system."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import pandas as pd
import pymc as pm

from econzoo.custom_steps.easi.gibbs import EASIGibbs
from econzoo.custom_steps.easi.paper import paper_steps
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.data.arguments import check_choice
from econzoo.models.common import SAMPLERS, Sampler, resolve_priors
from econzoo.models.easi_demand import scaling
from econzoo.models.easi_demand.first_stage import fit_first_stage
from econzoo.models.easi_demand.graph import build_graph
from econzoo.models.easi_demand.priors import EASIPriors
from econzoo.models.easi_demand.specification import (
    Endogeneity,
    Errors,
    IndexWeights,
    Interaction,
    Options,
    specify,
)


def easi(
    data: pd.DataFrame,
    *,
    shares: Sequence[str] | Mapping[str, str],
    prices: Sequence[str] | Mapping[str, str],
    expenditure: str,
    demographics: Sequence[str] = (),
    degree: int = 3,
    interactions: Sequence[Interaction] = ("demographics", "prices"),
    errors: Errors = "dp",
    symmetry: bool = True,
    regular: bool = False,
    price_index: str | None = None,
    index_weights: IndexWeights = "auto",
    reference: Hashable = "median",
    endogeneity: Endogeneity = "likelihood",
    stored_clusters: int = 50,
    priors: EASIPriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """Build a censored EASI demand system, after Ramirez-Hassan and Lopez-Vera.

    Latent budget shares are ``sum(b[r] y^r) + C'z + D'z y + A p + B p y + error``, for log prices
    p, demographics z and real expenditure ``y = (x - p'w + p'Ap/2) / (1 - p'Bp/2)``. A good whose
    latent share is negative is not bought, and the others are rescaled to sum to one.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per household, labelled by the index.
    shares : list of str, or dict
        The columns of budget shares, which name the goods; or a dict from good to column.
    prices : list of str, or dict
        The columns of prices, in levels and in the order of the shares; or a dict by good.
    expenditure : str
        The column of total expenditure (income, in an incomplete system), in levels.
    demographics : list of str
        Numeric or categorical columns.
    degree : int
        The degree of the Engel curves.
    interactions : list of str
        Which of ``"demographics"`` (``D``) and ``"prices"`` (``B``) interact with y.
    errors : {"dp", "normal"}
        Tastes from a Dirichlet-process mixture of normals, or from one normal.
    symmetry : bool
        Whether ``A`` and ``B`` are symmetric. ``symmetry_test`` needs a fit without it.
    regular : bool
        Whether to impose monotonicity and concavity at the reference household.
    price_index : str, optional
        The column of a price index of the whole budget, for an incomplete system. The rest of the
        budget becomes the good ``"numeraire"``, or is the last share if that has no price.
    index_weights : {"auto", "fixed", "own"}
        Whether ``price_index`` has fixed weights, as a consumer price index does, or each
        household's own shares. ``"auto"`` means fixed, unless the data show otherwise.
    reference : "median", row label or None
        The household at which p, x and z are zero. The median one has the median of each column,
        the commonest categories and the mean shares. None takes the table as already normalised.
    endogeneity : {"likelihood", "instruments"}
        y depends on the shares. The exact likelihood accounts for that by its Jacobian; the paper
        uses a first stage on real expenditure at the mean shares.
    stored_clusters : int
        How many of the largest clusters have their means and covariances stored. It does not
        limit the number of clusters or change the posterior, but ``b[0]`` and predictions of new
        shares know only those clusters, so they should hold nearly all households.
    priors : EASIPriors or "paper", optional
    sampler : {"auto", "paper", "nuts"}
        ``"nuts"`` serves only normal errors without ``regular``.

    Returns
    -------
    pymc.Model
        With ``A``, ``B`` (good, price), ``b`` (power, good), ``C`` and ``D`` (demographic, good),
        and for the mixture ``cluster`` (household), ``concentration`` and ``n_clusters``.

    Examples
    --------
    >>> from econzoo import data, models
    >>> survey = data.simulate_easi(200, random_seed=1)
    >>> model = models.easi(survey.data, **survey.columns, degree=2)
    >>> model.coords["good"]
    ('good1', 'good2', 'good3', 'good4')
    """
    check_choice("sampler", sampler, SAMPLERS)
    options = Options(
        degree, interactions, errors, symmetry, regular, index_weights, endogeneity, stored_clusters
    )
    if sampler == "nuts" and (errors == "dp" or regular):
        obstacle = "the edge of regular=True" if regular else "the labels of errors='dp'"
        raise ValueError(f"sampler='nuts' cannot handle {obstacle}. Use sampler='auto'.")
    chosen = resolve_priors(priors, EASIPriors)

    spec = specify(data, shares, prices, expenditure, demographics, price_index, reference, options)
    typical = scaling.typical_shares(spec, chosen)
    at_reference = typical if spec.reference_row is None else spec.shares[spec.reference_row]
    frame = scaling.choose_coordinates(
        spec, chosen, int(degree), list(options.interactions), options.symmetry
    )
    stage = None
    if endogeneity == "instruments":
        stage = fit_first_stage(spec, frame, typical)
        frame = stage.coordinates
        if spec.index_weights == "fixed":
            warnings.warn(
                "With price_index the instruments hold the numeraire's price, which is computed "
                "from the shares, and that biases B. The default endogeneity needs no instruments.",
                stacklevel=2,
            )
    stored = int(stored_clusters) if errors == "dp" else None
    problem = scaling.build_problem(
        spec, chosen, frame, stage, stored, at_reference if regular else None
    )
    settings = {
        "errors": errors,
        "regular": bool(regular),
        "price_columns": spec.price_columns,
        "index_weights": spec.index_weights,
        "reference_row": spec.reference_row,
        "reference_shares": at_reference,
        "reference_expenditure": spec.reference_expenditure,
        "base_measure": list(problem.base),
        "coordinates": scaling.store_coordinates(frame),
    }
    model = build_graph(spec, problem, stage, settings)
    return attach_plan(model, sampler=sampler, fused=EASIGibbs, problem=problem, paper=paper_steps)
