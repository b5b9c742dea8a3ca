"""Every kind of note that a result can carry, with its wording. `notes.Kind` has the syntax."""

from dataclasses import replace

from jaxcr.display.notes import Kind, Note
from jaxcr.messages import warn

# A warning that the result repeats. Like every warning, it is worded where it is given.
WARNED = Kind("{warning}", is_caution=True, adds_up=True)


def warned(message: str) -> Note:
    """Give a warning now, and a note that repeats it."""
    warn(message)
    return WARNED(warning=message)


# The study.
FORMULA = Kind("{formula}", in_table="{has_several:?Covariates: {right:terms}.}")
SIZE = Kind("{rows:#row}{clusters:? in {clusters:#cluster}}.")
COUNTS = Kind(
    "{rows:#row}{clusters:? in {clusters:#cluster}}{subjects:? in {subjects:#subject}}. Events"
    "{horizon:? by time {horizon:g}}{events:of each cause}. "
    "{episodes:?Rows without an event|Censored}{horizon:? before then}: {censored:,}."
)
FROM_START = Kind(
    "From time {start:g}, among those {has_states:?followed|event-free} then."
    "{n_before:? Left out {n_before:#row} ending by then.}{leaves_later_entries:? Only those under "
    "observation then count, with the covariates then in force.}"
)
DROPPED = Kind("Dropped {rows:#row} with missing values.")
WEIGHTED = Kind("Weighted{is_estimated:?; errors allow for the weights' model}.")
FIRST_ENTRY = Kind(
    "{is_asked:?Nobody was at risk at time {start:g}. }Risks run from time {entry:g}, the first "
    "entry{has_states:?|, for those event-free then}.",
    is_caution=True,
)

# Where the errors come from.
ERRORS = Kind("Standard errors are {is_robust:?robust|model-based}.", is_of_errors=True)
ERRORS_RUN_ON = replace(ERRORS, runs_on=True)
INFLUENCE = Kind(
    'Analytic errors come from influence values{is_chosen:? (variance="influence")}.',
    in_table="",
    is_of_errors=True,
)
AALEN = Kind(
    'Analytic errors are Aalen\'s (variance="aalen"), except for time lost.', is_of_errors=True
)
ROBUST = Kind(
    "Standard errors are robust, from influence values{differs:?, unlike the fit's own}.",
    is_of_errors=True,
    runs_on=True,
)
FEW_CLUSTERS = Kind(
    "With only {units} clusters or subjects, these errors are too small and the intervals too "
    "narrow. The result's .jackknife() allows for that."
)
JACKKNIFE = Kind(
    "Standard errors are the jackknife's, from leaving out each of {units:,} "
    "{are_rows:?rows|clusters or subjects}.",
    is_of_errors=True,
)
T_LIMITS = Kind(
    "Limits and tests use t on {df:,} degrees of freedom.", is_of_errors=True, runs_on=True
)
FAILED_REFITS = Kind("{warning}", is_of_errors=True)
BOOTSTRAP = Kind(
    "{method} intervals, from {size:,} {is_bayesian:?Bayesian }bootstrap replicates"
    "{failed:?, of which {failed:,} failed}."
)
BOOTSTRAP_TESTS = Kind("The p-values are Wald's, from the spread of the replicates.")
FINDING = Kind("In {count:,} of them {text}")
POOLED = Kind("Pooled over {size} imputations, by Rubin's rules.")
IN_IMPUTATION = Kind("In the imputation at position {number}, for one: {note}")
POOLED_SEPARATED = Kind(
    "The data are separated, so the pooled intervals and tests of whatever rests on the separated "
    "terms are rough: they are Wald's, and not from the profile likelihood."
)
POOLED_LIMITS = Kind(
    "Limits and tests use t on {low:.1f}{differ:? to {high:.1f}} degrees of freedom, which are "
    "Barnard and Rubin's."
)
NO_WIDTH = Kind(
    "Limits that equal their estimate, as where nobody has had the event yet, say nothing of its "
    "precision. With no event among n people, the risk could still be about 3/n."
)

# Censoring weights.
CENSORING_CURVE = Kind("Censoring weights from the Kaplan–Meier curve{within:?, within groups}.")
CENSORING_MODEL = Kind("Censoring weights from a Cox model of {terms}{within:?, within groups}.")
CENSORING_REASONS = Kind(
    "Censoring weights from a Cox model of each reason{within:?, within groups}: {terms}."
)
COMPETING_WEIGHTED = Kind("Each competing cause is weighted for too, in the same way.")
WEIGHT_SIZES = Kind(
    "Those weights at each subject's exit (median, 99th centile, largest): {sizes}."
)
GAPS = Kind(
    "Follow-up has {gaps:#gap}. Each counts as a censoring and a late entry, so the weight forgets "
    "the rows before it. Fill them in if they are many."
)

# Curves, and what is derived from them.
REFERENCE = Kind("Reference: {group}.", in_table="")
NOT_REACHED = Kind(
    "NaN means not reached within follow-up.", in_table="A dash means not reached within follow-up."
)
BENEFIT, HARM = Kind("Benefit: {what}."), Kind("Harm: {what}.")
STANDARDIZED = Kind(
    "Standardized over {has_start:?those under observation just after time {start:g}|the rows' "
    "covariates}, by {treatment}. Model: {model}."
)
DOUBLY_ROBUST = Kind("Doubly robust risks, by {treatment}. Outcome: {model}. Treatment: {weights}.")
OBSERVED_AT_START = Kind("The risks are those of the {rows:,} under observation at the start.")
COUNTED_FROM_ZERO = Kind(
    "Time counts from 0, as if everyone had been in their first state until {entry:g}, the first "
    "entry. To count from a later time, pass start=."
)

# Rates, and events that recur.
RATE_LIMITS = Kind(
    "Limits are {is_robust:?robust, from influence values|Poisson's exact ones}.", is_of_errors=True
)
RATE_WITHOUT_EVENTS = Kind(
    "A rate with no events has no robust limits. {is_weighted:?With weights it has no exact upper "
    "limit either|Its upper limit is Poisson's exact one, which takes events to be independent}."
)
RATE_CONTRAST_LIMITS = Kind(
    "Limits and tests are {is_robust:?robust, from influence values|"
    "{is_ratio:?exact, from the binomial distribution|Wald's, from Poisson's variance}}.",
    is_of_errors=True,
)
TERMINAL = Kind(
    "{causes:?Counts end at a terminal event: {causes:join}|No event is terminal, so the counts "
    "are Nelson–Aalen's}."
)
GAPS_IN_COUNTS = Kind(
    "Follow-up has {gaps:#gap}, in which events are taken to go on unseen. If none can happen "
    "then, as in hospital, the counts are too high: give the gaps rows that end with no event.",
    is_caution=True,
)

# What a causal reading assumes.
CONDITIONAL = Kind(
    "Conditional risks, whose contrast is the direct effect, assume that competing events could be "
    "prevented without changing this cause's hazard; that {adjusted_by} holds every risk factor "
    "that the causes share; and, for an effect, that no confounding is left."
)
SEPARABLE = Kind(
    "Separable effects assume that {treatment} has two parts that could be given apart, one acting "
    "only on the hazard of {own} and one only on that of {other}; and that the model is right, and "
    "holds every confounder and every risk factor that the causes share."
)
MARKOV = Kind(
    "Predictions assume that the hazards depend on the present state, the time{resets:? in it} and "
    "the covariates, and not on the path so far."
    "{resets:? Time counts from entry to the starting state.}"
)
CHANGING_WEIGHTS = Kind(
    "The weights change with time. An effect assumes that the treatment's model is right, that it "
    "holds every confounder of each decision, and that each treatment could occur at all their "
    "values. The outcome model must hold the part of earlier treatment that matters"
    "{numerator:?, and any confounder in the numerator ({numerator})}."
)
SAMPLING_WEIGHTS = Kind(
    "The treatment's model does not use the fixed weights. An effect assumes that, given its "
    "terms, those do not depend on the treatment."
)

# Regression.
OWN_STARTS = Kind("Each row's prediction runs from its own start, given no event by then.")
OWN_TERMS = Kind("For {cause}: ~ {right}")
COMMON = Kind("Common to {causes:causes}: {name:terms}.", adds_up=True)
FIXED = Kind("Fixed for {causes:causes}: {values:terms}.", adds_up=True)
STRATIFIED = Kind("Stratified by {strata:join}.")
AGAINST = Kind("Against {values:join}.")
INTERACTION = Kind("In an interaction, a variable's own effect is that where {points:terms}.")
NO_ZERO = Kind(
    "In an interaction with {term:terms}, a variable's own effect is that where all its columns "
    "are 0, which may be at no value of {name:terms}. Compare rows that you choose instead."
)
OWN_RATIO = Kind(
    "The effect of {term:terms} changes with time. Its own ratio is that "
    "{is_known:?at time {time:.4g}, }where {function}(t) is 0."
)
HEAVY_TIES = Kind(
    "Times are heavily tied. If they were rounded, the hazard of {causes:list} is too small by "
    "{shortfall:.0%} or more, most of all at high risk. cuminc and risk_regression are exact under "
    "ties, and a mixture takes Interval(left, right, event).",
    is_caution=True,
)
CHANGING_COVARIATES = Kind(
    "In the data {names:list} can change. These are the risks if the values given never do. For "
    "risks given a marker's present value, fit to landmarks.",
    is_caution=True,
)

# Penalties.
SEPARATED = Kind(
    "The data are separated. The ratios of the separated terms have intervals and tests from the "
    "profile likelihood. Whatever else rests on those terms has Wald's, which are rough.",
    in_bootstrap="The data are separated, and so is every resample of them, so bootstrap intervals "
    "and tests are too sure of whatever rests on the separated terms. Use the result's own.",
)
SEPARATED_TERMS = Kind(
    "For {cause}, {terms:list} would have no finite estimate without the penalty (separation)."
)
SHRUNKEN = Kind(
    "A penalty shrinks and selects, so Wald errors, intervals and tests would mislead, and none "
    "are given. .bootstrap() shows how much the estimates vary.",
    in_bootstrap="Each replicate rescales the columns and refits at the same strength of penalty. "
    "The intervals show how much the shrunken estimates vary. They are not confidence intervals, "
    "and there are no tests.",
)
PENALTY = Kind(
    "Penalty: l1 = {l1:g}, on scaled columns, with strengths {is_given:?as given|by {folds}-fold "
    "cross-validation, seed {seed} (see .path)}.{keep:? Not penalised: {keep:join}.}"
)
STRENGTH = Kind(
    "For {cause}: strength {strength:.4g}, and {kept:,} of {size:,} coefficients are not 0."
    "{is_cut_short:? Its search ended early, at a strength where some fit did not converge.}"
)

# Parametric models.
DISTRIBUTIONS = Kind("Distributions{is_chosen:?, chosen by AIC,}{families:of each cause}.")
KNOTS = Kind("Knots of cause {cause}, at times {knots:join}.", adds_up=True)
FEWER_KNOTS = Kind(
    "Cause {cause} has {events:#event}, at {times:#distinct time}, so its spline has fewer knots: "
    "df={df} and not {asked}.",
    adds_up=True,
)
RARE_CAUSE = Kind(
    "Cause {cause} has only {events:#event} for {size:#coefficient}, so the limits of its risks "
    "and ratios can be far too narrow.",
    adds_up=True,
)
SPLINE_EFFECTS = Kind(
    "The effect of {terms:join} changes with time, so no one coefficient is its log ratio. "
    ".hazard_ratio(term, times) gives the ratios."
)
LOCATIONS = Kind("A location is a log time, so a positive effect on it delays the event.")
BEFORE_ENTRY = Kind(
    "Nobody was followed before time {entry:g}, so risks from time {start:g} rest on the shape of "
    "the model alone. With start={entry:g} they are for those event-free then.",
    is_caution=True,
)
LOG_ODDS = Kind("Probabilities are log odds against {cause}.", runs_on=True)
MAXIMUM_LIKELIHOOD = Kind("Fitted by maximum likelihood{in_contrast:?, with no prior}.")
WEAK_PRIOR = Kind(
    "Fitted with the weak prior{is_forced:?, because the likelihood has no proper "
    "maximum}.{has_loglik:? The log-likelihood leaves it out.}"
)
OWN_PRIOR = Kind("Fitted with the prior given.{has_loglik:? The log-likelihood leaves it out.}")
LOG_LIKELIHOOD = Kind("Log-likelihood {value:.3f}.")
FEW_EVENTS = Kind(
    "With {events:#event} for {size} parameters the likelihood is not quite quadratic, so these "
    "limits can be too narrow. Those of .bootstrap() do better.",
    in_bootstrap="",
)
EXTRAPOLATED = Kind(
    "These extrapolate: {censored:.0%} were censored, and {later:.0%} of the fitted risk lies "
    "after the last time, {end:g}. The likelihood is then far from quadratic, and Wald's limits "
    "are too narrow. Use .bootstrap(), or report .predict() at a time within follow-up.",
    in_bootstrap="These extrapolate: {censored:.0%} were censored, and {later:.0%} of the fitted "
    "risk lies after the last time, {end:g}.",
    is_caution=True,
)
CONTRAST = Kind("For {contrast}.")
MEAN_SUMMARY = Kind('Summary by method="mean": the geometric mean over the event times.')
PROPORTIONAL_SUMMARY = Kind(
    'Summary by method="proportional": what Cox or Fine–Gray would find in data from this {model}.'
)

# Fits side by side.
UNADJUSTED = Kind(
    "An unadjusted ratio is from a fit of its term alone, on the same rows"
    "{has_strata:? and within the same strata}.{is_weighted:? It keeps the model's weights, and so "
    "whatever they adjust for.}{has_offsets:? It leaves out the model's offsets.}"
)

# The same, where each note follows its model's name.
JACKKNIFE_INTERVALS = Kind("jackknife intervals, on {df} degrees of freedom.", is_of_errors=True)
FAILED_REPLICATES = Kind("{failed:,} of {size:,} replicates failed, and are left out.")
COMPARED_FROM = Kind("from time {start:g}, among those {has_states:?followed|event-free} then.")

# Scores.
APPARENT = Kind(
    "Apparent for {models:list}: the same rows fitted the model and judge it, which flatters it. "
    "Use folds=, optimism= or new data.",
    is_caution=True,
)
PARTLY_APPARENT = Kind(
    "Partly apparent: {share:.0%} of these rows are among those that {model:list} was fitted to.",
    is_caution=True,
)
UNUSED_KEYWORDS = Kind(
    "{model:list} was fitted with {keywords}, which these scores lack. If these rows need the "
    "same, pass that to score too."
)
CROSS_VALIDATED = Kind("Cross-validated in {folds}. Pairs are compared within their fold.")
OPTIMISM = Kind("Corrected for optimism, from {refits:,} bootstrap refits, seed {seed}.")
UNCORRECTED = Kind("The correction for optimism applies to the five scores, not to these.")
NOT_CONVERGED = Kind("The fit of {model:list} did not converge.", is_caution=True)
NOT_REFITTED = Kind("The risks of {models:list} are scored as given, with no refit.")
RISKS_HELD_FIXED = Kind(
    "Errors and bootstrap replicates allow for the sampling of these rows and for the "
    "{terms:?Cox model ({terms})|Kaplan–Meier curve}{within:?, within groups,} of censoring. They "
    "hold the predicted risks fixed, so they do not allow for the fitting of the models"
    "{has_folds:? or the choice of folds}"
    "{is_corrected:? or the correction, which only shifts the apparent interval}.",
    is_caution=True,
)
NESTED_MODELS = Kind(
    "Where one model holds another's terms and more, these tests are not valid on the rows that "
    "fitted them: test the added terms with test_terms()."
)
CALIBRATION_CURVE = Kind(
    "The curve{times:? at time {times:join}} is {bias:?a weighted regression|Fine–Gray's, up to "
    "the horizon,} on ns(log(−log(1 − risk)), {df})"
    "{bias:?: Fine–Gray's would be biased, since {bias}}."
)
FEW_RISKS = Kind("{model:list} has only {risks:#distinct risk}, so its df is {df}.")
CALIBRATED = Kind(
    "A calibrated model has an intercept of 0 and a slope of 1. The other measures are distances "
    "from the smooth curve, which chance alone keeps above 0, so their limits are no test of it."
)
RANKED_DISTANCES = Kind("e50, e90 and emax have limits only by .bootstrap().", in_bootstrap="")
NET_BENEFIT = Kind(
    "Net benefit is the share of all rows that are treated and have the cause, less the "
    "threshold's odds times the share that are treated and do not. To treat none gives 0."
)
