"""What the search may change. To add a move, write a `Move` and list it here."""

from common import tuning
from coordinator.search.loop import Move
from coordinator.search.moves.guards import NarrowerOffers
from coordinator.search.moves.laws import BetterLaws
from coordinator.search.moves.logic import OtherLogic
from coordinator.search.moves.plans import GentlerPlans
from coordinator.search.moves.timeline import LongerTransient, OtherLoop
from coordinator.search.moves.tubes import RicherTubes
from coordinator.search.moves.views import WiderViews


def every_move() -> list[Move]:
    """Mostly the cheapest first. Each remembers what it has tried."""
    return [
        BetterLaws(tuning.BETTER_GAINS),
        OtherLogic(),
        NarrowerOffers(),
        LongerTransient(),
        WiderViews(),
        OtherLoop(),
        RicherTubes(),
        GentlerPlans(),
    ]
