"""The tolerances and constants of the default optimiser's rules, each with its reason.

Those of one element's formulas, such as a store's, stand beside them in `problem`. Those of the
arithmetic of a step are in `kernels` and `interior`, which compile them in.
"""

from voltfed.problem.limits.voltage import OUTSIDE_PU

# One iteration

CENTRING = (0.03, 0.2)
"""The least and the most of the gap that the next barrier keeps. The least is for a step that
needed no clip. Below it, problems with linear costs overshoot and take longer. Each slack and dual
keeps the same share of its size."""
BARRIER_GROWTH = 5.0
"""The most in one step. One wild clip could otherwise throw every device to mid-range."""
UNDERSHOOT = 1 / 3
"""The barrier aims at this share of the gap that is wanted, so that one step gets within it."""
COLD_VIOLATION_PU = (0.01, 0.3)
"""A cold start reckons with the worst violation, within this range. Each limit starts with half of
it as slack: with less, large feeders overshoot, and with more, small ones take longer."""
PRICE_BARRIER = 0.1
"""The least barrier of a cold start, over what a price gains on one device. With a much weaker one,
the first step flies far out of bounds."""
WARM_GAP = 0.01
"""Relative to the cost: what the gap rises to for a new load step, a new plan, or a branch."""
WARM_PENALTY = 10.0
"""In penalties: what the gap rises to after a surprise, where limits cannot be met."""
SURPRISE = 3.0
"""A violation that misses its prediction by a third is a full surprise:
``gap = WARM_PENALTY * penalty * min(SURPRISE * relative_miss, 1)**2``."""
MENDING = 0.1
"""What the gap rises to for an unforeseen violation, as a share of a guess at its cost."""
TYPICAL_VIOLATION_PU = 0.05
"""About what the devices' whole range can mend. It turns a violation into a first guess at its
cost, which only has to be right within a few powers of ten."""
STEERABLE = 0.02
"""About the share of the network's cost that voltages alone can change."""
MARGINAL_LOSSES = 0.1
"""About the most kW of losses that one kW of a device adds."""
ASTRAY = 3.0
"""A residual of this many times the cost scale and the penalty shows that the limits are out of
reach. Limits that can be met seldom take it above one."""
RESTART_ITERATIONS = 20
"""That a start is given before the same kind is made again. A hard one needs 10 to 15."""
EAGER_ITERATIONS = 20
"""In real time, the first so many iterations of a load step are each linearised anew. Nearly all
problems whose limits can be met have settled by then."""
HARMFUL_PU = 0.005
"""A step that would add more than this to a violation is not sent. Smaller overshoots are part of
ordinary tracking, and the next step mends them."""
AWAITED_LAGS = 3
"""How long set-points are waited for, in the links' lags: enough for a few to be lost."""
RESCALE = 4.0
"""The penalties follow the cost scale, and the damping follows the prices, only once those have
changed by this factor, since that takes a new solve."""

# When a programme is solved

COARSEST_GAP, FINEST_GAP = 3e-2, 1e-6
"""Relative to the cost. A programme that gains much is wrong by more than the first anyway, from
linearising. The second is a hundredth of what a verdict asks."""
MODEL_ERROR = 0.1
"""Times the square of a programme's relative gain: about the error of its linear model."""
SHRINKING = 0.1
"""Violations that cannot be met are still on their way down while they shrink by this share."""
DUAL_RESIDUAL = 10.0
"""In gaps. It may be more than one, as few devices that leave a bound cross their whole range."""
SEARCH_GAP = 3e-4
"""A tenth of what moving a tap must save."""
SEARCH_CLIP_PU = 1e-6
"""About a three-hundredth of a tap. With more, a branch can seem to reach a whole step for free."""
HORIZON_GAP = 1e-6
"""0.1% of a saving that is 0.1% of the bill."""
BILL_SHARE, PENALTY_SHARE = 1e-3, 1e-4
"""How much the load's own bill, and the penalty of limits that cannot be met, count in the cost
that a gap is relative to. In full, they would hide the devices' cost."""
ROUNDING = 1e-15
"""A cost below this share of the cost scale is lost in rounding."""
PENALTY_DIGITS = 1e-8
"""A gap below this share of the penalty uses half of a double's digits: all that a step keeps."""
RELAPSE = 100.0
"""If such a gap grows so many times, the cause is rounding. Clips raise it tenfold at most."""
DELIVERY = 3e-7
"""How closely an OpenDSS element delivers its set-point, as a share of its range."""
AT_REST = 3 * DELIVERY
"""A device this near its preferred point, as a share of its range, is there."""
MOST_ITERATIONS = 80
"""For one programme. Ordinary ones take 5 to 15, and impossible ones up to 40."""

# The verdict

ROUNDING_PU = 1e-6
"""A violation this small is within the power flow's own accuracy, for all but the stiffest
nodes."""
MET_PU = OUTSIDE_PU / 10
"""A measurement this near its predicted violation has arrived."""
DEVICE_GAIN, NETWORK_GAIN = 1e-4, 1e-5
"""Shares of each cost that are not worth a round. Most of the network's is the load's own bill."""
STILL = 1e-6
"""The cost of a step at the devices' weights, over their whole cost: 0.1% in each set-point."""
ON_PLAN = 1e-4
"""A store that is within this share of its range of its planned power has arrived."""
NOISE_DEVIATIONS = 0.5
"""A change within this many standard deviations of a meter is not chased. An estimate pools many
meters, so it jitters by less than one does."""
MARGIN_DEVIATIONS = 2.0
"""An estimated voltage is held this many of its standard deviations inside its limit."""
WIDEST_MARGIN = 0.2
"""Of the band. A voltage that is hardly known must not close it."""
HELD_DEVIATIONS = 1.5
"""One that falls short of that margin by this much of its jitter is only kept from getting
worse."""
SURE_DEVIATIONS = 3.0
"""One that is outside by more than this many is surely outside."""
STIFF_DEVIATIONS = 8.0
"""One that the whole load moves by fewer cannot be given its margin at any sensible cost."""
LENIENT_AFTER, LENIENCE = 5, 5
"""After so many solved programmes, so many times the gain is accepted. Some load models have
kinks, which the rounds then circle."""
LENIENT_RELIEF = 0.005
"""From then on, this share of the worst violation is not worth a round either. Devices that cost
next to nothing can wander among equally bad answers."""
MOST_SOLVES, MOST_TASK_ITERATIONS = 40, 600
"""For one load and one set of limits. After either, the verdict is that the control has stalled."""
MOST_CORRECTIONS = 12
"""Times in a load step that a programme is posed again, to relax limits or refine own kinds."""
IN_VAIN = 1.1
"""A solution that costs this many times the load step's first measurement has spent something."""
AT_PRICE = 0.9
"""A dual above this share of its limit's price has bought all that the devices can give."""
LOST_SOONER = 0.7
"""Each level of the tree gives up on a child in this share of the time of the level above, so that
its own report is still in time."""
MOST_RETREATS = 3
"""Towards the last power flow that solved, before the devices head for their least power."""

# Limits that cannot be met

PENALTY = 1e4
"""The price of a violation, in cost scales per pu. The devices' whole range is spent to gain 1e-4
pu, the tolerance of a limit, and not to gain less."""
HARD_OVER_SOFT = 1e3
"""How much dearer the other limits are where some are soft. A hard limit then holds unless one
tolerance of it would buy a thousand of a soft one."""
DOUBLING_PU, SOFT_DOUBLING_PU = 1e-3, 1.0
"""The violation at which its price has doubled. Beyond the first, the sum of squares is what
counts. A soft limit's price hardly rises, so that it never outgrows a hard one's."""
UNMOVED_PU = OUTSIDE_PU / 2
"""A violation that the devices change by less than this does not answer to them."""
BINDING_PU = OUTSIDE_PU / 10
"""A limit with more slack than this has no dual: what the barrier leaves of one is an artefact."""

# Set-points

TIE_BREAK = 1e-5
"""The least weight of a device, as a share of its metric: among equal costs, move the least."""
BARRIER_SHARE = 1e-2
"""The furthest, as a share of its range, that the barrier alone is taken to have moved a device.
One that is further off is cheap, and the limits count on it being there."""
HELD_OFF = 0.1
"""A device is taken to be moved by the barrier alone if no more than this share of its move would
be left without it."""
DUST = 1e-7
"""A set-point this share of its range from the preferred one is the preferred one."""
LEAST_RANGE_KW = 1e-3
"""Stands in for the range of a device that cannot move, wherever that is divided by."""

# Taps, capacitors and plans

RELIABLE_PU = 0.005
"""A linear model is good to about 5e-5 pu while voltages move less than this."""
FAR_RELIABLE_PU = 0.03
"""A later period is linearised well enough if it moves less than this: it is planned again."""
MOST_PASSES = 6
"""Solves of one problem, while its linearisation or the users' own kinds are refined."""
STORE_OVER_LIMITS = 10.0
"""How much dearer it is to overfill or overdraw a store than to violate a limit."""
NEED = 5.0
"""A kWh that a vehicle or a final charge lacks costs this many times the dearest kWh of any device:
more than any saving, and far less than a violation."""
WORTHWHILE = 3e-3
"""The least share of the cost that moving taps must save: less is within the model's error."""
NETWORK_AT_STAKE = 1 / 30
"""The share of the network's cost that counts towards that: about what taps can change."""
WHOLE_LOOSE = 0.02
"""How near a whole step counts as one: 1e-4 pu for a regulator."""
WHOLE_TIGHT = 5e-4
"""The same, where rounding that much loses the gain, as it does next to a stiff source."""
MISPREDICTED = 0.2
"""If positions cost this share more than the linear model said, the search goes on from them."""
SPARE_SOLVES = 24
"""For second thoughts, once a branch and bound has found its first whole positions."""
MOST_BRANCHES = 80
"""Solves in one branch and bound: two for each of 40 taps and capacitors."""
MOST_TRIALS = 12
"""Trust regions in one search: enough to halve 32 steps down to one, twice."""
MOST_MOVES = 3
"""Searches that may move taps or capacitors in one load step, so that they cannot hunt."""
