"""Every threshold that steers the search, with its reason.

None of them bears on soundness, which rests on the checker alone. A solver's own tolerances stay
beside it, and the estimates of a program's time are in `coordinator.contracts.effort`.
`python -m benchmarks --only ablation` shows what some of these gain.
"""

# Tolerances, in scaled units

MARGIN = 1e-6
"""How much every inequality is tightened, so that a solver's error fits in it."""
FINE_MARGIN, FINEST_MARGIN = 1e-7, 1e-8
"""The same when optimizing, since any tightening worsens the optimum. The simplex method is exact
enough for the second."""
NEAR = 1e-4
"""A shortfall under this may be the margins' doing, so its tubes are still checked."""
RAISED = 100
"""By what a penalty or a margin that did not suffice is multiplied. Each try is a joint program."""
HEAVIEST_PENALTY = 1e7
"""On a slack. Past this the solvers lose the rest of the objective in their rounding."""

# The loop. Each gain is a share of the objective, to be set against the promise of 1%.

WORTH_ANOTHER_TURN = 2e-3
"""A move that gains this much gives all the other moves another turn."""
TIE = 2e-5
"""Values this near differ by the solvers' errors alone."""
AT_THE_CEILING = 0.99
"""A level above this share of its ceiling is held by that, and so bounds nothing."""
FAR_BEHIND = 0.75
"""A fresh start is dropped if it trails by this share of the larger value, unless the status is at
stake. First laws are not designed for the objective, and better ones can triple a robustness."""
CLOSE_ENOUGH = 5e-3
"""A move is not tried where the prices show that it could gain no more than this."""
FAINT_COST, HEAVIEST_WEIGHT = 1e-2, 1e6
"""A quadratic cost that weighs less for each subsystem is hidden by the solver's errors. Its weight
is raised, by at most the second, since the least cost may be zero."""
WORTH_RICHER_TUBES = 5e-3
"""General tubes give larger controllers than linear laws do, so they must gain this much."""
WORTH_LONGER = 0.01
"""A longer transient gives a larger controller, so closing the loop must cost this much."""
WORTH_LONGER_WHEN_SHORT = 0.25
"""The same of a shortfall. If it costs less, other moves must take most of that away first."""

# Effort. Seconds are estimated from a program's size and never read off a clock.

QUICK_SECONDS = 1.5
"""A try within this may be made several times, for a margin that nobody asked for."""
AFFORDABLE_SECONDS = 4.0
"""The most that a joint program may take if it can only improve an answer."""
DEARER_WHEN_MIXED = 3
"""How many times its estimate a try of general tubes takes beside linear laws. It is solved again
within an envelope, and its one large block solves slowly."""
FEWEST_TRIES = 2
"""Of logics that gain little, and of redesigns for a margin, where joint programs are dear."""
GENERAL_SECONDS = 10.0
"""The most that general tubes may take if they can turn a violation into a certificate."""
GENERAL_SHARE = 0.1
"""Or this share of a time limit, since a user who gives a long one wants it used."""
LONG_SECONDS = 10.0
"""Where an optimum of general tubes takes longer, it is first sought in a quicker way."""
LARGE_GAP = 0.009
"""Subgradient rounds ask for a robustness within this share of its bound, to keep the promise of
1%. Nearer to it they stall."""
WORTH_VIEWS = 0.05
"""Where contracts cost an objective this share, views are likely to do better than general tubes.
Views need linear laws, which lose a few percent against those."""
WHOLE_VIEW_WORK = 3e8
"""The multiplications in one evaluation of the whole closed loop, up to which laws are designed on
it. A design takes some hundred evaluations."""
FEWEST_PRODUCTS, USUAL_AGES = 100, 512
"""To estimate those: the least for each pair of subsystems, and the steps that a response lasts on
a loop."""
DENSE = 200_000
"""Couplings times steps. Past this, a plan in which all hear all takes minutes."""
MOST_PARTS = 100
"""So many uncoupled parts of one kind are solved one by one. More are solved together, since the
workers are idle for most of each small run."""

# Margins that nobody asked for, as shares of the narrowest band's half-width

ASKED = 0.3
"""What the subgradient rounds try to keep. Much more would make them stall."""
YIELDING = (1.0, 0.4, 0.0)
"""The shares of that which they ask for in turn, each from where the one before stalled."""
ASKED_OF_WHAT_IS_LEFT = 0.99
"""They never ask for more than this share of what the laws' widths leave of that band."""
FAIR_MARGIN = 0.25
"""A design that has this much is not worked on further."""
KEPT_MARGIN = 0.9
"""The share of the greatest margin that is kept. The rest is spent on smooth inputs."""
ROOMIEST = 3.0
"""In levels, the most that is sought of a formula with no band, so that the plan stays near."""

# First laws. A band's *fullness* is the share of it that a tube fills.

INPUT_WEIGHTS = (1.0, 1e-2, 1e2, 1e-4)
"""Of the regulators that a design starts from, in the order of how often each is the best."""
TAPS = 12
"""About how many past innovations a law with a sensor may use. Each is a state of its
controller."""
ROOMY = 0.4
"""Tubes that are nowhere fuller leave a plan room enough to start from."""
WORTH_REDESIGNING, NEARLY_FULL, WORTH_WHEN_FULL = 0.2, 0.9, 0.01
"""First laws are designed again while that lowers the fullness by the first share. Where a band is
fuller than the second, the status may depend on it, and the third share will do."""
HOPELESS = 1.2
"""A band that the best gains fill beyond this is not chased, since that would ruin the others."""
OVERWHELMED, WIDENED = 3.0, 2.0
"""Where contracts fill a band beyond the first, and widen a tube by more than the second, no
redesign is likely to do, and views take over."""
REDESIGNS = 6
"""The most redesigns toward tubes that fill their bands evenly, before any program is solved."""
DESCENT_ITERATIONS = 25
"""Of one subsystem's redesign. Its neighbours move meanwhile, so more would be wasted."""
FIRST_ITERATIONS, PRICED_ITERATIONS, DEARER_ON_A_VIEW = 100, 400, 2
"""Of a redesign of all laws together: for the bands, and for prices, which decide the objective. On
a view it gets so many times fewer."""
MOST_DESIGNED_AGES = 1024
"""A design follows a response for no more steps than these, which keeps it from very slow laws."""
FEWEST_AGES, OLDEST = 48, 100.0
"""On a loop: the ages that a design follows at least, and what the oldest counts for. It stands for
all that are left out."""
FEWEST_AGES_ON_A_VIEW, OLDEST_ON_A_VIEW = 64, 5.0
"""The same on a view, where the ages are fitted to the laws again as those move."""
AHEAD = 3e-4
"""The share that a contract takes beyond its need, so that the sweeps for the least end sooner."""
SHARP = 16
"""The power by which a sum over the bands stands for the fullest, and is still smooth."""
JOINT_DESIGN, JOINT_SHARE = 12, 0.9
"""So many laws can be designed in one descent, which takes many more iterations than each one's
own. It is taken where they bear this share of what is at stake."""
PRICE_HOPS = 3
"""Through how many couplings a width's price is passed back. Little of it is left after that."""
MOST_SWEEPS, AMPLIFIED, AMPLIFIED_IN_VIEWS = 100, 1e5, 30.0
"""On a loop, the sweeps and the growth of a contract after which that growth counts as endless.
Views are given up sooner, since a wider one then does far better."""

# Cohorts: like subsystems share one design

FEW_ALIKE = 50
"""Up to so many of one kind, each gets a design of its own. That takes a few seconds in all."""
DEAR = 0.02
"""A subsystem whose widths make this share of what all widths cost is designed by itself."""
ALIKE, SLIGHT = 0.35, 0.5
"""The share by which a member's numbers may differ from its leader's; and the share of their mean
size in the network under which they count as equally small."""
CROWDED, FULLER = 0.8, 1.05
"""A member that is fuller than the first, and than any leader by the second, gets a design of its
own."""
SPLITS, SPLIT_OFF = 3, 12
"""How often cohorts are split, and how many members leave them each time."""

# Better laws

WALL, SLOPE = 20.0, 0.5
"""The weights of a steep term that keeps a redesign from overfilling a band with no price yet, and
of a gentle one that leads up to it."""
IDLE = 0.05
"""A subsystem that fills no band further, and is not dear, has no part in those terms."""
BETTER_GAINS = 12
"""The most redesigns in one turn. The running mean of the prices has settled by then."""
MEAN_OF = 3
"""The newest prices count for at least one in so many of that mean, so that it follows the laws.
The same holds of the prices on a plan's magnitudes."""
SETTLED_LAWS = 2e-4
"""A redesign that gains, but less than this share, is the last."""
GAIN_FAILURES = 3
"""The most redesigns, or gentler plans, in a row that gain nothing."""
GAINS_FOR_A_MARGIN = 6
"""The most for a margin that nobody asked for, or for a guard's freedom."""
BORDER_MATTERS = 0.02
"""Where widths overfill a band and contracts make this share of them, the run starts with views."""
SETTLED_RUN = 1e-5
"""A given law's transient is long enough once the gap in its loop adds this share to the widths."""

# Views

FELT = 1e-4
"""In scaled units, the least coupling that a view is widened along. Weaker ones stay contracts."""
SMALL_WHOLE, LARGEST_VIEW, LARGEST_WHOLE = 150, 250, 1500
"""In states, since a check's work goes as their cube: a network whose first view is all of it, the
most in a view of a part of a network, and the most in a view of all of it."""
LITTLE_HEARD = 0.25
"""Where none hears more than this share of even a small network, each first views just that."""
PATCH_STATES, PATCH_MEMBERS = 48, 6
"""Where the whole is too large to design on, a patch round each leader grows to both of these."""
GUESSED_CONTRACT = 0.7
"""The share of its band that a contract on a patch's border is at first taken to fill."""
TRIAL, STAGES = (4, 25), ((8, 40), (32, 60), (96, 60))
"""For each start, and then for the best: the power that stands for the fullest band, and the most
iterations. A sharp power from the outset would stall at its kinks."""
LARGE_VIEW, FULL_ENOUGH = 250, 0.9
"""A view with more states than the first is designed only until its bands are no fuller than the
second, since each iteration is dear."""
OBSERVED_STATES = 40
"""Where sensors measure more states of a view, no law is started from an observer, whose memory
would double them."""
SHARED_VIEW = 1.5
"""How many times larger a view may grow so that neighbours share it. The work on a view goes as the
cube of its size, and on a chain it is least for each subsystem at about this."""

# Kinds of tube

SHORT_HORIZON = 12
"""Up to this many steps, general tubes with full memory cost no more than linear laws do."""
SHORT_MEMORY, LONG_MEMORY = 3, 16
"""In steps: what finds a first certificate soonest, and what loses little of an optimum."""
LONGEST_FULL_MEMORY = 200
"""In steps. A program with full memory grows as the square of the horizon."""
LOOP_MEMORY = 10
"""Of general tubes on a loop, where the memory must fill within the transient."""
FEW_GENERATORS = 3000
"""Up to this many, exact couplings cost a linear law's tube little more than boxed ones."""

# Envelopes, where a plan itself widens the tubes

ENVELOPE_PASSES, ENVELOPE_ROOM = 3, 0.02
"""How often an envelope is drawn round the plan, and by what share it lies outside it. The passes
end once the widths surprise the objective by less than that share; or, for a plan that pays for its
magnitudes, once all that must hold does."""
ROOM_OF_RANGE, ROOM_OF_CHANGE = 0.005, 0.1
"""It also lies outside by these shares of a signal's range, and of its change over two steps. So a
signal may move where it is zero, and a quick change may come a little sooner or later."""
EASINGS, EASED = 2, 1.5
"""How often an envelope that makes its plan break a limit is widened, and by how many times the
breach. The widths grow with it, so the breach alone would not do."""
GENTLER_PLANS = 6
"""The most plans in one turn that pay for their magnitudes. Each takes two programs or more."""
SPREAD_PRICE = 0.2
"""The share of a magnitude's highest price that it pays at every step. Only a few steps have prices
at an optimum, and a plan would otherwise just move its peaks to the others."""
ROOM_WHEN_PRICED = 0.02
"""The share of an envelope's room that such a plan gets at first. All of it would cost some
percent of a robustness."""
DRAWN_SIZE_PRICE = 1e-4
"""On a general tube's contract, before it is fixed for linear listeners. It only breaks ties."""
WIDER_GAP = 1.25
"""What a gap that cannot be closed may grow by, to lower a cost. The last of it is the dearest."""

# For ever

LONGER = 4
"""By what a transient or a loop is multiplied. Smaller steps would each solve the problem anew."""
LONGEST_TRANSIENT = 800
"""In steps. A controller stores its plan for each of them."""
MANY_DIVISORS = 12
"""A loop of so many periods can also repeat after 2, 3, 4 or 6 of them."""

# Subgradient rounds

RELAXATION = 1.7
"""Stepping past a cut lands inside the feasible contracts, and not just ever nearer to them."""
STALL_ROUNDS = 8
"""The rounds in which the potential must halve, where a joint program can take over."""
CHEAP_ROUNDS = 4
"""How many times longer they may take when few are short, since only those are solved again."""
MANY_SHORT = 0.05
"""The share of the network under which those are few."""
PATIENT_ROUNDS = 150
"""The same where nothing can take over."""
BRIEF_ROUNDS, BRIEF_BLOCK = 2, 800
"""The rounds that are tried before a joint program that costs little more than a few of them, and
the most variables in a subsystem's program for which they are."""
FEW_SUBSYSTEMS = 8
"""In so few, a round of large programs costs much of a joint program."""
WIDENING = 1.3
"""Offers are tight on their tubes. Where there is room, ones this much wider often agree at
once."""
PLAY = (0.03, 1e-3, 0.0)
"""Under views, the shares of its widths by which a plan may stray from its contract's centre. More
play agrees sooner, but the true run may then miss the formula."""
REGION_SHARE = 0.5
"""A region with more than this share of the network takes about as long as all of it."""
SETTLED_REGION, SETTLED_SHARE = (8, 100), 0.25
"""The first and the greatest size of the region in which a joint program settles a stall. If such
regions cover more than this share of the network, one program over all of it is quicker."""
BISECTIONS = 8
"""On the robustness that the rounds ask for. They leave under 1% of the band."""
SUSPECTS, BOUNDING = 3, (12, 30, 70, 150)
"""Around how many of the weakest a bound on the robustness is taken, and from regions of what sizes
in turn."""

# Joint programs

LEAD, LEAD_ON_A_VIEW = 2.0, 0.5
"""How many times quicker than one program the plan's solver must be thought, since its prices are
less sharp. Couplings that need a view fill one program's factors more than its estimate knows."""
FACTOR_WORK = 5e10
"""The multiplications in a factorization of the whole plan that one worker does in seconds."""
SHARDED_GAP, EXACT_GAP = 2e-3, 1e-7
"""The gap at which a plan's solver stops: with conjugate gradients between shards, which slow down
as the gap closes, and with one factorization."""

# First logic and first offers

OFFERED_SIZE_PRICE = 0.01
"""What an offer pays for each unit of its contract's size, against 1 for each unit of level."""
OFFER_SWEEPS = 2
"""How often each subsystem makes an offer. The second is the first that has heard its
neighbours."""
OFFER_ROOM = 0.03
"""The level past which an offer gains nothing, so that it stays near its neighbours' plans."""
GAP, LOOSE_GAP = 0.05, 1.0
"""Of a first search. With no neighbour to leave room for, half of the greatest room will do."""
SMALL_TUBE = 1500
"""Up to this many entries, a first search carries the tube, and so leaves room for feedback."""
MANY_BRANCHES = 300
"""A formula with more is searched by diving first, where branch and bound finds no first point."""
DIVE_SOLVES, MOST_EXCHANGED = 300, 20
"""The programs in one dive; and the most wide choices that are made again one by one, each by a
dive of its own."""
DIVE_GAIN, EXCHANGE_GAIN, DIVE_TIME = 0.25, 1e-3, 0.7
"""The shares by which a dive's next logic must be better, for a first logic and for a cost; and the
share of its time that it takes, so that what it finds can still be certified."""
FEW_SHORT, FEW_SHORT_SHARE = 4, 0.1
"""With more offers short than both of these, offers go in circles; a joint plan does not."""
WIDE_GROUP = 100
"""Past so many members, a formula that ties most of a group is too much for one search."""
ORDERS = 4
"""How many orders are tried for a group whose members plan in turn."""
TURN_GAP, TURN_ROOM = 0.5, 0.05
"""A member's gap in its turn, and the level past which it gains nothing, so that it leaves room."""
TURN_ENOUGH = 1 / 3
"""The share of that level that a dive must reach, or else a mixed-integer program is searched.
That takes ten times as long, and the joint program shares out the room again in any case."""
BETTERING_SOLVES = 100
"""That dive looks for more room until it has solved so many programs."""

# Other logic. Work is counted in nodes times rows, so that it is the same on any machine.

LOGIC_GAP = 2e-3
"""The gap at which a mixed-integer search stops. Closing it further takes most of the time."""
WHOLE_BRANCHES = 1000
"""Up to this many branches, logic and plan under linear laws are solved as one MILP."""
SEARCH_WORK = 5e6
"""For a search whose best point so far will do."""
DECISIVE_WORK = 3e7
"""For a search on which the status depends."""
POLISH_WORK, POLISH_NONZEROS = 1.5e6, 30_000
"""For all searches of neighbourhoods in one pass, when they can change a figure but not the status;
and the largest program among those."""
SECONDS_A_UNIT_OF_WORK = 2e-5
"""The clock ends a search at this rate. A unit takes a few times less, so it seldom does."""
REACH_PASSES = 12
"""How often the members' reachable bounds narrow one another's. Those only tighten a search's
relaxation, and change little after so many."""
TIGHTENING_SWEEPS = 2
"""How often the contracts are shrunk onto their tubes before a search, to make room for it."""
FIRST_WAVE = 8
"""So many search their own logic first. Each wave is twice as large, until one finds nothing."""
KEPT_TIME = 0.25
"""The share of a time limit that a decisive search leaves for what follows it."""
IN_STEP = True
"""Whether all like subsystems try a logic together. Neighbours that move alike disturb least."""
RUNNERS_UP = 3
"""How many next-best logics they try in step, when the status depends on it."""
NEIGHBOURHOODS, NEIGHBOURHOOD_BRANCHES, NEIGHBOURHOOD_ENTRIES = 8, 100, 8000
"""How many neighbourhoods are searched jointly; and the most branches and tube entries in one, with
which a search takes about a second."""

# Giving up

GIVEN_UP = 1e-3
"""The reward that a hopeless requirement keeps, so that it is no worse than it must be."""
HOPELESS_SHARE = 0.5
"""Requirements that fall short by this share of the worst shortfall are given up with it."""
TESTED_ALONE = 4
"""Up to this many requirements that fall short are each tried with all the others giving way; and
among views, so many subsystems each with a general tube."""

PROOF_WORK, PROOF_NONZEROS, PROOF_PUSHES = 4e6, 60_000, 4
"""For all proofs of one diagnosis, the programs times their nonzeros; the largest neighbourhood in
one; and the disturbances that are tried. A diagnosis then takes a few seconds at most."""

QUICK_PROOF_WORK = 2e5
"""For a proof that only saves the search from trying other loops."""

# Earlier results and negligible couplings

REPAIRED_MARGIN = 0.9
"""The share of the others' robustness to spare that new tubes try to have."""
WORTH_REDEPLOYING = 1e-5
"""The share of the cost that new controllers must save. Less is a solver's error."""
NEGLIGIBLE_OF_DISTURBANCE, NEGLIGIBLE_OF_SIGNAL = 0.2, 1e-3
"""What dropped couplings may add to a state in a step without raising the least cost by much: a
share of its other disturbances, or of its own size."""

# Guards

WITHOUT_BAND = 2.0
"""In scaled units, the least that a guard offers for a signal that has no band."""
HELD_WITHIN = 4.0
"""If the other bands hold such a signal within so many times that, it offers just what they
allow, which depends on no choice of scale."""
RESERVE = 0.05
"""The share of a band that its plan leaves free, for its backups to end in."""
FREEDOM_CUTS, FREEDOM_REFINEMENTS = 7, 2
"""How often a guard's offer is halved before it is left with under 1% of its bands, and how often
the last step is then bisected."""

# Shards

HUGE_NETWORK = 3000
"""From this many subsystems on, shards have a fixed size, so that a cluster has enough."""
SHARDS, SHARD = 16, 800
"""The shards of a network of middling size, and the most members in a shard of a huge one."""
SMALL_NETWORK = 50
"""Up to this many subsystems, one factorization of the whole plan is the quickest."""
LARGE_NETWORK = 400
"""Past this many, no solver but the plan's own would end on the whole plan."""
