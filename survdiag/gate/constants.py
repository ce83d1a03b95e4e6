"""Every number that bears on a verdict, but for the fitted thresholds, which are in `policy`."""

# Sizes.
FEWEST_UNITS = 5  # A smaller cell or batch is judged only through its units.
FEW_UNITS = 10  # A smaller cell has no reliable standard error. A fault of more units is one decision.
FEWEST_TO_FIT = 20  # The units behind a fitted tail, a correlation or a link between waves.
NEARLY_ALL = 0.9

# History.
WAVES_REMEMBERED = 12
PRIOR_WAVES = 2  # A default counts as this many waves of the survey's own.
MOST_LEARNT = 3  # One wave teaches at most this multiple of the default movement.
AS_BEFORE = 2  # A group, a batch, a code or copies are nothing new within this multiple of the last wave's.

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
NO_TAIL = 0.05  # Added to a tail's length, so that a column with almost none has a logarithm.

# Known slips.
SLIP_MATCH = 0.1  # A factor matches within this share of its logarithm.
SLIP_EVIDENCE = 3  # Where a slip accounts for a change, honest movement counts this much less,
SLIP_FITS = 0.01  # if what the slip leaves has at least this chance.

# Expected values.
LINKED_CORRELATION = 0.5  # A column whose ranks follow their last ones this well is predicted from them.
RELATED_CORRELATION = 0.3  # Otherwise it is predicted from the columns that it follows this well,
MOST_RELATED = 3  # and from at most this many.
HONEST_DEGREES = 4  # Honest residuals follow Student's t.
NEGATIVE_SHARE = 0.02  # With more negative values than this, a column has both signs.
LEAST_SPREAD = 0.1  # In logarithms. No difference is surprising just because most values are predicted exactly.
FEW_SPREADS = (1.0, 0.5)  # The least spread of a column with few values: without a past, and with one.
CLASS_SIZE, MOST_CLASSES = 100, 8  # The spread is taken in classes of size.
AS_EXPECTED = 3  # A value within so many spreads is no finding.
ERROR_RATE = 0.01  # The chance that a value is wrong, before it is looked at.

# Values.
TAIL_RANKS = (3, 40)  # The tail is fitted between these ranks, so the very top has no say.
TAIL_LENGTHS = (0.4, 1.5)  # In spreads: from about that of a normal law, to where real errors must have stretched it.
PRIOR_SPACINGS = 10  # Those bounds count as so many values of the tail.
LEAST_TAIL_INDEX = 0.2  # In logarithms. No honest tail is taken to be shorter, here or for groups.
PRIOR_EVENTS = 0.02  # The exits, blanks or moves that are allowed for where none was ever seen.
RATE_DEGREES = 3  # However many of those are seen, the rate among large units is known only as from so many.

# Groups.
GROUP_LEVEL = 0.1  # A group with a larger p-value is not set aside.
LEAST_CONTRAST, LEAST_GAP = 1.5, 1.3  # Its spacings, and its gap, against those that the rest predicts.
REFERENCE_SHARE, MOST_REFERENCE = 0.12, 150  # That rest: a share of the units, and at most so many.
WIDER_SHARE = 0.05  # Up to this share of the units can be a wider population, with no gap below it.
ROUND_NUMBERS, HEAP_HEIGHT = 2.5, 3  # Answers heap on numbers this factor apart, at this multiple of their neighbours.

# Batches.
BETWEEN_BATCHES, BETWEEN_RUNS = 0.15, 0.5  # How far honest ones differ at least, as a share of the spread within.
BETWEEN_IMPUTATIONS = 0.05  # The same, for the means of whole imputations.
RUNS, LEAST_RUN = (8, 32, 128), 15  # The rows are cut into so many runs, of at least so many rows.
SORTED = 0.8  # A file has no runs if an amount rises, or falls, this much more often than not from row to row.
NOTABLE_BATCH = 2  # One that is so many spreads out is remembered, so that the next wave knows it.

# Facts.
PILE_LEVEL, PILE_HEIGHT = 1e-6, 4  # A code inside a column's range: its p-value, and its count over its neighbours'.
LARGEST_PILE = 0.25  # A larger share of a column may be a real value, such as 99 per cent.
COPIES_LEVEL, COPIES_BEYOND_CHANCE = 1e-4, 3  # Copies: their p-value, and their count over what chance would give.
RARE_RECORD = 0.2  # Only a record counts that fewer others would match, were its values independent.
MANY_BLANKS = 0.5  # With no wave to compare with, this share of blanks warns.
LARGE_LOSS = 0.2  # A mean, a share or a model warns once this share of its weight fails to join, or has no cell.
# A code for no answer is at most this, or has so many more digits than the others. -3 can be an answer, and 99 a class.
NEGATIVE_CODE, DIGITS_MORE = -7, 3
# Weights over the population that the design implies: nonresponse and calibration seldom move them by the first.
# The second is enough where a standard error then changes by the third.
FAR_APART, APART, NOTICEABLE_ERROR = 3, 1.5, 1.05

# Harm.
SHARE_OF_A_FIGURE = 0.02  # What counts as one standard error where there is none.
UNNOTICED, ORDINARY_SAMPLE = 0.01, 10_000  # A smaller change does not fail only because the sample is larger.
BY_CHANCE = 0.05  # Between two samples, a change counts beyond what the worst figure reaches this often.

# The rest is not tuned. These bound the work,
FITTED_UNITS = 20_000  # Whatever is fitted by iteration sees this many, chosen by a hash of the id.
MOST_LEVELS, MOST_CELLS, MOST_SHARES = 200, 2_000, 20_000  # Those that are compared, and levels times cells.
MOST_PARTNERS = 30  # The columns whose correlation with one is kept.
MOST_EXAMINED, MOST_PEERS = 500, 3_000  # The values to one side of a column, and the units that each is held against.
MOST_GROUPS, MOST_SIZES = 6, 1_000  # The groups to one side of a column, and the sizes that are tried for each.
MOST_RANKED = 5_000  # The heaviest units of a panel, among which exits, blanks and moves are counted.
MOST_DISTINCT = 100_000  # The values of a column whose frequencies are kept, in judging whether records are copies.
MOST_AT_ONCE = 2_000_000  # Batches times columns, in one pass over the file.
MOST_OF_A_SERIES = 5  # The cells or batches that one comparison names.
MOST_SINGLED_OUT = 20  # The findings of one rule in one column that are measured one by one.
# and a smaller relative difference is the arithmetic's own.
ROUNDING = 1e-9
