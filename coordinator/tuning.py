"""The constants of the strategy. `python -m benchmarks --only ablation` shows what they gain."""

MARGIN = 1e-6
"""In scaled units, how much every inequality is tightened, so that a solver's error fits in it."""
NEAR = 1e-4
"""A shortfall under this may be the margins' doing."""
HEAVIEST_PENALTY = 1e7

# Linear laws
BETTER_GAINS, GAIN_FAILURES = 12, 3
"""The most redesigns by a joint program's duals, and the most in a row that gain nothing."""
FEWEST_BETTER_GAINS = 2
"""So many are tried for an optimum, however long a plan takes."""
GENERAL_SECONDS = 10.0
"""The most that general tubes are estimated to take, if linear laws keep the hard limits."""

# For ever
LONGER, LONGEST_TRANSIENT = 4, 800
"""By what a transient that is too short is multiplied, and up to how many steps."""

# Step 1
OFFER_SWEEPS = 2
"""How often each subsystem makes an offer against its neighbours' last ones."""
OFFER_ROOM = 0.03
"""The level past which an offer gains nothing."""
GAP, LOOSE_GAP = 0.05, 1.0
"""Of a first search. With no neighbour to leave room for, half of the greatest room will do."""
SMALL_TUBE = 1500
"""Up to this many entries, a first search carries the tube, and so leaves room for feedback."""
MANY_BRANCHES = 300
"""A formula with more than this is searched by diving first; see `common.tubes.diving`."""
FEW_SHORT = 4
"""With more subsystems short than this and a tenth of all, they first agree on a joint plan."""
SEARCH_WORK = 5e6
"""The most, in nodes times rows, for a mixed-integer program whose best point so far will do."""
SECONDS_A_UNIT_OF_WORK = 2e-5
"""Several times what it takes."""
WIDE_GROUP = 100
"""Past so many members, a formula that ties most of a group is not given to one search."""
ORDERS = 4
"""How many orders are tried for a group whose members plan in turn."""

# Shards
HUGE_NETWORK = 3000
"""From this many subsystems on, workers read the problem, and like programs share their bases."""
SHARDS, SHARD = 16, 800
"""The shards of a network of middling size, and the most members in a shard of a huge one."""
GUESSES = 2
"""How often each kind's representative offers, each time as a guess at all of its kind."""
FIRST_WIDENING = 3.0
"""For offers that were made against guesses; see `WIDENING`."""
MANY_SHORT = 0.25
"""If a larger share is short in the first round, all make a second offer."""

# Subgradient rounds
RELAXATION = 1.7
"""Stepping past a cut lands inside the feasible contracts, and not just ever nearer to them."""
WIDENING = 1.3
"""Offers are tight on their tubes. Where there is room, wider ones often agree at once."""
ASKED = 0.3
"""The share of the narrowest band's half-width that the rounds try to keep as robustness."""
STALL_ROUNDS = 8
"""Rounds in which the potential must halve; otherwise the descent has stalled."""
BRIEF_ROUNDS, BRIEF_ENTRIES = 2, 2500
"""The rounds that `auto` tries before a joint program of linear laws, and up to how many signals
times steps."""
SMALL_NETWORK = 50
"""Up to this many subsystems, a stall is settled over the whole network, and not in a region."""

# Optimizing
AFFORDABLE_SECONDS = 4.0
"""The most that a joint program is estimated to take, if it can only improve an answer."""
CLOSE_ENOUGH = 5e-3
"""Linear laws within this share of what any feedback could do are kept."""

LONG_SECONDS, LARGE_NETWORK, LARGE_GAP = 10.0, 400, 0.02
"""Where a joint program is estimated to take longer, or has more subsystems, an answer that is
this near its bound will do."""
SUSPECTS, BOUNDING = 3, (12, 30, 70, 150)
"""Around how many of the weakest a bound is taken, and from regions of what sizes in turn."""
MENDED = (8, 100)
"""The first and the greatest size of the region around a subsystem that the rounds leave short."""
PRICE_ROUNDS, SETTLED, NEXT_MOVE = 20, 0.01, 0.3
"""The most price rounds; the plans' move, in scaled units, at which they are first certified; and
the share of that move which their contracts leave room for."""

# Other logic
TIGHTENING_SWEEPS = 2
"""How often the contracts are shrunk onto their tubes before a search."""
IN_STEP = True
"""Whether all like subsystems try a logic together."""
RUNNERS_UP = 3
"""How many next-best logics all like subsystems try in step, when the status depends on it."""
NEIGHBOURHOODS = 8
NEIGHBOURHOOD_BRANCHES = 100
NEIGHBOURHOOD_ENTRIES = 8000
"""How many neighbourhoods are searched jointly; the most branches and tube entries in one."""
DECISIVE_WORK = 3e7
"""For a search on which the status depends."""
POLISH_WORK = 1.5e6
"""For all joint searches of one pass, when they can change a figure but not the status."""
POLISH_NONZEROS = 30_000
"""The largest program among those."""
