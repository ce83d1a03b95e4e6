"""The shared numbers of the gate. The thresholds are in `policy`, and some methods keep numbers of their own."""

# Sizes.
FEWEST_UNITS = 5  # A smaller cell or batch is judged only through its units.
FEW_UNITS = 10  # A smaller cell has no reliable standard error. A fault of more units is one decision.
FEWEST_TO_FIT = 20  # The units behind a fitted tail, a correlation or a link between waves.
FITTED_UNITS = 20_000  # Whatever is fitted by iteration sees this many, chosen by a hash of the id.
MOST_LEVELS = 200  # The levels of a code whose shares are compared.
MOST_CELLS = 2_000  # The cells of a crossing that are compared.
MOST_SHARES = 20_000  # Levels times cells.
MOST_SINGLED_OUT = 20  # The findings of one rule in one column that are measured one by one.

# History.
WAVES_REMEMBERED = 12
PRIOR_WAVES = 2  # A default counts as this many waves of the survey's own.
MOST_LEARNT = 3  # One wave teaches at most this multiple of the default movement.

# Honest movement between two waves, of the whole file and of a cell about it: in logarithms for amounts, in the
# arcsine of the root for shares, and in Fisher's z for correlations.
MOVEMENT = {
    "weight_total": (0.03, 0.1),
    "level": (0.1, 0.08),
    "growth": (0.1, 0.08),
    "tail": (0.12, 0.12),
    "blank_share": (0.04, 0.05),
    "heap_share": (0.05, 0.05),
    "zero_share": (0.04, 0.05),
    "negative_share": (0.04, 0.05),
    "code_share": (0.05, 0.05),
    "moved_share": (0.06, 0.06),
    "unchanged_share": (0.08, 0.08),
    "relation": (0.09, 0.09),
    "agreement": (0.15, 0.15),
}
WIDE_COLUMN = 0.6  # The level of a column whose logarithms spread less moves less, down to half.
FROM_NONE = 0.5  # A share of the file that was nil moves this much less.
LEAST_TURNOVER = 0.2  # Of a panel's units, in the sampling error of its weight totals.
HIGHEST_CORRELATION = 0.9  # Nearer 1, Fisher's z makes a trifle look large.
SWAP_EVIDENCE = 3  # Where exchanging two codes restores the last wave, honest movement counts this much less.

# Expected values.
LINKED_CORRELATION = 0.5  # A column whose ranks follow their last ones this well is predicted from them.
RELATED_CORRELATION = 0.3  # Otherwise it is predicted from the columns that it follows this well,
MOST_RELATED = 3  # and from at most this many.
HONEST_DEGREES = 4  # Honest residuals follow Student's t.
NEGATIVE_SHARE = 0.02  # With more negative values than this, a column has both signs.
LEAST_SPREAD = 0.1  # In logarithms. No difference is surprising just because most values are predicted exactly.
FEW_SPREADS = (1.0, 0.5)  # The least spread of a column with few values: without a past, and with one.
AS_EXPECTED = 3  # A value within so many spreads is no finding.

# Values.
TAIL_RANKS = (3, 40)  # The tail is fitted between these ranks, so the very top has no say.
TAIL_LENGTHS = (0.4, 1.5)  # In spreads: from about that of a normal law, to where real errors must have stretched it.
PRIOR_SPACINGS = 10  # Those bounds count as so many values of the tail.
LEAST_TAIL_INDEX = 0.2  # In logarithms. No honest tail is taken to be shorter, here or for groups.
PRIOR_EVENTS = 0.02  # The exits, blanks or moves that are allowed for where none was ever seen.
RATE_DEGREES = 3  # However many of those are seen, the rate among large units is known only as from so many.

# Groups: see `separation`.
LEAST_CONTRAST, LEAST_GAP = 1.5, 1.3
ROUND_NUMBERS, HEAP_HEIGHT = 2.5, 3

# Batches: how far honest ones differ at least, as a share of the spread within them.
BETWEEN_BATCHES, BETWEEN_RUNS = 0.15, 0.5

# Facts.
AS_BEFORE = 2  # A group, a batch, a code or copies are nothing new within this multiple of the last wave's.
COPIES_BEYOND_CHANCE = 3
MANY_BLANKS = 0.5  # With no wave to compare with, this share of blanks warns.

# Harm.
SHARE_OF_A_FIGURE = 0.02  # What counts as one standard error where there is none.
UNNOTICED, ORDINARY_SAMPLE = 0.01, 10_000

# Scores, which order the list and place the cut, and never block.
ERROR_RATE, FALSE_ZERO_RATE = 0.01, 0.002
MODEST_ERROR, GROSS_SHARE = 3, 0.25  # Most errors are a few times the honest spread. The rest are about tenfold.
