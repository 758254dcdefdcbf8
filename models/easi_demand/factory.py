"""The factory of the EASI demand system."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from types import SimpleNamespace
from typing import Literal, get_args

import pandas as pd
import pymc as pm

from econzoo.custom_steps.easi.dirichlet import DirichletGibbs, paper_steps
from econzoo.custom_steps.easi.gibbs import EASIGibbs
from econzoo.custom_steps.hooks.plan import attach_plan
from econzoo.data.arguments import check_choice, check_count, check_flag
from econzoo.equations.easi.spec import EASISpec, Endogeneity, Errors
from econzoo.models.common import SAMPLERS, Sampler, option, paper_wanted, resolve_priors
from econzoo.models.easi_demand.columns import as_names
from econzoo.models.easi_demand.first_stage import first_stage, net_of_rare_purchases
from econzoo.models.easi_demand.graph import build_graph
from econzoo.models.easi_demand.priors import EASIPriors, ScaledPriors
from econzoo.models.easi_demand.specification import specify

Slopes = Literal["cluster", "common"]
Interaction = Literal["demographics", "prices"]
IndexWeights = Literal["auto", "fixed", "own"]

_HIGHEST_DEGREE = 15
# The sampler factorises one dense matrix over the coefficients of all clusters.
_MOST_CLUSTERS, _MOST_COEFFICIENTS = 50, 5000
_BIASED_STAGE = (
    "With a price_index of fixed weights, the paper's first stage holds a price that is computed "
    "from the shares, and that biases B. It is there only to reproduce the paper, by "
    "priors='paper'. Such an index needs no first stage: pass endogeneity='likelihood'."
)


def _check_options(given: SimpleNamespace) -> None:
    choices = {"errors": Errors, "slopes": Slopes, "endogeneity": Endogeneity}
    for name, kind in (choices | {"index_weights": IndexWeights}).items():
        check_choice(name, getattr(given, name), get_args(kind))
    for interaction in given.interactions:
        check_choice("Each of interactions", interaction, get_args(Interaction))
    for name in ("symmetry", "regular", "unit_values"):
        check_flag(name, getattr(given, name))
    for name, least in (("degree", 1), ("stored_clusters", 1), ("max_clusters", 2)):
        check_count(name, getattr(given, name), least)
    if given.degree > _HIGHEST_DEGREE:
        raise ValueError(
            f"degree may be at most {_HIGHEST_DEGREE}, not {given.degree}: higher powers of "
            "expenditure are lost to rounding. Published Engel curves use 3 to 6."
        )
    if given.slopes == "cluster" and given.errors == "normal":
        raise ValueError("slopes='cluster' needs the clusters of errors='dp'.")
    if given.sampler == "paper" and (given.slopes == "cluster" or given.market is not None):
        raise ValueError(
            "The paper's sampler has neither slopes='cluster' nor market=. Use sampler='auto'."
        )
    if given.sampler == "nuts" and (given.errors == "dp" or given.regular):
        obstacle = "the edge of regular=True" if given.regular else "the labels of errors='dp'"
        raise ValueError(f"sampler='nuts' cannot handle {obstacle}. Use sampler='auto'.")
    if given.market is not None and given.errors == "dp" and given.slopes == "common":
        raise ValueError(
            "The paper's mixture with common slopes has no market effects. market= works with "
            "slopes='cluster' or errors='normal'."
        )
    if given.instruments is not None and given.endogeneity == "instruments":
        raise ValueError(
            "instruments= works with endogeneity='likelihood'. "
            "endogeneity='instruments' is the paper's stand-in for the Jacobian, and takes none."
        )
    if given.price_index is None and given.index_weights != "auto":
        raise ValueError("index_weights describes price_index, which was not given.")


def easi(
    data: pd.DataFrame,
    *,
    shares: Sequence[str] | Mapping[str, str] | None = None,
    prices: Sequence[str] | Mapping[str, str],
    expenditure: str | None = None,
    demographics: Sequence[str] = (),
    degree: int = 3,
    interactions: Sequence[Interaction] = ("demographics", "prices"),
    spending: Sequence[str] | Mapping[str, str] | None = None,
    market: str | Literal[False] | None = None,
    time: str | None = None,
    unit_values: bool | None = None,
    instruments: str | Sequence[str] | None = None,
    survey_weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    household_size: str | None = None,
    errors: Errors = "dp",
    slopes: Slopes | None = None,
    max_clusters: int = 2,
    symmetry: bool = True,
    regular: bool | None = None,
    price_index: str | None = None,
    index_weights: IndexWeights = "auto",
    reference: Hashable = "median",
    endogeneity: Endogeneity | None = None,
    stored_clusters: int = 50,
    priors: EASIPriors | Literal["paper"] | None = None,
    sampler: Sampler = "auto",
) -> pm.Model:
    """Build a censored EASI demand system, after Ramirez-Hassan and Lopez-Vera.

    Latent budget shares are ``sum(b[r] y^r) + C'z + D'z y + A p + B p y + error``, for log prices
    p, demographics z and real expenditure ``y = (x - p'w + p'Ap/2) / (1 - p'Bp/2)``. A good whose
    latent share is negative is not bought, and the others are rescaled to sum to one. By default
    each cluster of households has its own coefficients, and the errors' spread follows p, x and z.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per household, labelled by the index.
    shares : list of str, or dict
        The columns of budget shares, which name the goods; or a dict from good to column.
    prices : list of str, or dict
        The columns of prices, in levels and in the order of the shares; or a dict by good. A list
        whose names suggest another order is refused.
    expenditure : str
        The column of total expenditure (income, in an incomplete system), in levels. By default,
        the sum of ``spending``.
    demographics : list of str
        Numeric or categorical columns.
    degree : int
        The degree of the Engel curves.
    interactions : list of str
        Which of ``"demographics"`` (``D``) and ``"prices"`` (``B``) interact with y. With own
        slopes, ``"prices"`` also lets each share curve in its own log price (``Q``).
    spending : list of str, or dict
        The columns of money spent on each good, in place of ``shares``.
    market : str or False, optional
        The column of areas that share prices. Each gets an effect on the shares, and fills in the
        prices that its non-buyers lack. By default households with the same prices form a market,
        if at least half of them have company. False leaves market effects out.
    time : str, optional
        The column of periods. It adds a linear trend, unless it is among the demographics, and
        makes a market of each area in each period. Areas that recur and periods with several
        markets get effects of their own. Without areas or equal prices, the periods are markets,
        and count as named ones if they explain nine tenths of the relative prices.
    unit_values : bool, default True
        Whether prices that vary within a ``market`` are unit values, which hold quality and errors
        of measurement. Each market's price is then estimated from them, and elasticities are
        those of physical quantities. If false, each household faces the price in its row.
    instruments : str or list of str, optional
        Columns, such as income, that move expenditure but not the shares otherwise. They correct
        for errors in measured expenditure, and where they show that a good is bought rarely,
        consumption takes the place of expenditure. Each enters by the normal scores of its ranks.
        Weak ones, with a first-stage F statistic below 10, are refused.
    survey_weights : str, optional
        The column of how many households each row stands for. It enters every average and total,
        and not the likelihood.
    cluster, strata : str, optional
        The columns of the survey's primary sampling units, and of the strata within which those
        were drawn. They set the sampling error of every average and total, and do not enter the
        likelihood. By default, households were drawn one by one.
    household_size : str, optional
        The column of persons, by which groups are ranked. To let it move the shares, name it among
        the demographics too.
    errors : {"dp", "normal"}
        Tastes from a mixture of normals, or from one normal.
    slopes : {"cluster", "common"}, optional
        Whether each cluster of the mixture has its own cost function, as it does by default. The
        paper's common one biases the elasticities on real surveys.
    max_clusters : int
        The most clusters that may have their own cost function. More fit the shares' distribution
        better, but bias the elasticities more where membership goes with prices or expenditure.
        At most 50, and no more than have 5,000 coefficients in all.
    symmetry : bool
        Whether ``A`` and ``B`` are symmetric. ``symmetry_test`` needs a fit without it.
    regular : bool, default False
        Whether to impose monotonicity and concavity at the reference household.
    price_index : str, optional
        The column of a price index of the whole budget, for an incomplete system. The rest of the
        budget becomes the good ``"numeraire"``, or is the last share if that has no price.
    index_weights : {"auto", "fixed", "own"}
        Whether ``price_index`` has fixed weights, as a consumer price index does, or each
        household's own shares. ``"auto"`` means fixed, and is refused if the data show otherwise.
    reference : "median", row label or None
        The household at which p, x and z are zero. The median one has the median of each column,
        the commonest categories, and the shares of buyers like it. None takes the table as
        already normalised.
    endogeneity : {"likelihood", "instruments"}
        y depends on the shares. The default, exact likelihood accounts for that by its Jacobian;
        the paper uses a first stage on real expenditure at the mean shares. Neither corrects for
        errors in expenditure: ``instruments`` does. The first stage does not suit a
        ``price_index`` of fixed weights, and is refused there unless the paper's model is named.
    stored_clusters : int
        With common slopes, how many of the largest clusters have their means and covariances
        stored. It does not limit their number or change the posterior, but ``b[0]`` and predictive
        draws know only those clusters, so they should hold nearly all households.
    priors : EASIPriors or "paper", optional
        The paper's priors, like its sampler, give the options that were not passed its values:
        common slopes, ``regular``, its first stage, no markets and no unit values.
    sampler : {"auto", "paper", "nuts"}
        ``"nuts"`` serves only normal errors without ``regular``.

    Returns
    -------
    pymc.Model
        With ``A``, ``B`` (good, price), ``Q`` (good), ``b`` (power, good), ``C`` and ``D``
        (demographic, good), and for the mixture ``cluster`` (household), ``concentration`` and
        ``n_clusters``. Where clusters have their own, ``cluster_A`` and so on, the first six are
        the households' average.

    Examples
    --------
    >>> from econzoo import data, models
    >>> survey = data.simulate_easi(200, random_seed=1)
    >>> model = models.easi(survey.data, **survey.columns, degree=2)
    >>> model.coords["good"]
    ('good1', 'good2', 'good3', 'good4')
    """
    check_choice("sampler", sampler, SAMPLERS)
    paper = paper_wanted(priors, sampler)
    slopes = option(slopes, "cluster" if errors == "dp" else "common", "common", paper)
    regular = option(regular, False, True, paper)
    endogeneity = option(endogeneity, "likelihood", "instruments", paper)
    unit_values = option(unit_values, True, False, paper)
    interactions = as_names("interactions", interactions)  # type: ignore[arg-type]
    own_slopes = slopes == "cluster"
    process = errors == "dp" and not own_slopes
    find_markets = market is None and not (process or paper)
    market = None if market is False else market
    given = SimpleNamespace(**locals())
    _check_options(given)

    chosen, (survey, outside) = resolve_priors(priors, EASIPriors), specify(given)
    if outside is not None:
        survey = net_of_rare_purchases(survey, outside)
    if endogeneity == "instruments" and survey.index_weights == "fixed":
        if not paper:
            raise ValueError(_BIASED_STAGE)
        warnings.warn(_BIASED_STAGE, stacklevel=2)
    scaled = ScaledPriors(survey, chosen)
    if regular and not scaled.reference_shares.all():
        raise ValueError(
            "regular=True needs a reference household that buys every good. "
            "Choose another, or reference='median'."
        )
    frame = scaled.coordinates(int(degree), interactions, bool(symmetry), own_slopes)
    frame, sides, stage = first_stage(survey, frame, scaled.typical, endogeneity, outside)
    each = frame.size + len(survey.goods) - 1
    most = max(min(_MOST_CLUSTERS, _MOST_COEFFICIENTS // each), 2)
    if own_slopes and max_clusters > most:
        raise ValueError(
            f"max_clusters may be at most {most} here, not {max_clusters:,}: each cluster has "
            f"{each:,} coefficients, and all are drawn together. A few clusters are enough for "
            "elasticities; slopes='common' has no limit on their number."
        )
    stored = max_clusters if own_slopes else min(stored_clusters, survey.size)
    spec = EASISpec(
        **{field.name: getattr(survey, field.name) for field in fields(survey)},
        errors=errors,
        endogeneity=endogeneity,
        regular=bool(regular),
        n_components=int(stored) if errors == "dp" else 1,
        reference_shares=scaled.reference_shares,
        coordinates=frame,
        spread=scaled.spread() if own_slopes else None,
        priors=scaled.hyperparameters(frame, own_slopes),
        # Priors that are free of the data are for simulation, whose draws must follow the density.
        necessities=None if paper or chosen.typical_shares else survey.shares.all(axis=0),
        stage_responses=sides[0],
        stage_regressors=sides[1],
    )
    model, fused = build_graph(spec, stage), DirichletGibbs if process else EASIGibbs
    return attach_plan(model, sampler=sampler, fused=fused, problem=spec, paper=paper_steps)
