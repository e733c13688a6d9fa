"""The planner's own rules, against a tree that answers as each test tells it to."""

import pytest

from voltfed.control.optimiser import planner as module
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.messages import Outcome, Progress, Report, Stage, Subject, Summary
from voltfed.control.optimiser.planner import Planner
from voltfed.control.settings import Settings

PLANS, TAPS = Summary(round=1, plans_ahead=True), Summary(round=1, has_taps=True)
SOLVED, BROKEN = Progress(), Progress(pairs=1, broken=True)
NEAR, FAR = Outcome(), Outcome(voltage_change_pu=10 * tol.RELIABLE_PU)


class Tree:
    def __init__(self, now):
        self.planner, self.now = Planner(Settings()), now
        self._leader = self.planner.lead()
        next(self._leader)
        self.planner.expect(now)

    def job(self, progress=lambda order: SOLVED, outcome=NEAR, surveyed=None):
        """The orders of the next job that is due, in the next round; none if there is none."""
        self.now, orders, report = self.now._replace(round=self.now.round + 1), [], None
        self.planner.begin(self.now)
        while request := self._leader.send(report):
            orders.append(request.order)
            report = Report(0, surveyed or self.now, progress(request.order), outcome)
        return orders


def solves(orders):
    return [order for order in orders if order.stage == Stage.ASSESS]


@pytest.mark.parametrize(
    "flaw", [{"diverged": True}, {"taps_pending": True}, {"latest_step": 1}], ids=str
)
def test_a_job_is_put_off_until_the_measurements_make_one_whole(flaw):
    tree = Tree(PLANS)
    assert not solves(tree.job(surveyed=PLANS._replace(**flaw)))
    assert solves(tree.job())
    assert tree.planner.is_done


def test_a_plan_that_breaks_down_from_a_warm_start_is_made_cold():
    tree = Tree(PLANS)
    first = tree.job()[-1].parent
    tree.planner.expect(PLANS)
    orders = tree.job(lambda order: BROKEN if order.parent == first else SOLVED)
    assert [order.parent for order in solves(orders)] == [0]
    assert orders[-1].parent > first


@pytest.mark.parametrize(
    "outcome", [Outcome(voltage_change_pu=1.0), Outcome(wasteful=True), Outcome(unresolved=1e9)]
)
def test_a_plan_that_is_not_right_yet_is_solved_again(outcome):
    assert len(solves(Tree(PLANS).job())) == 1
    assert len(solves(Tree(PLANS).job(outcome=outcome))) == tol.MOST_PASSES


def test_a_job_that_is_cancelled_hands_nothing_over():
    tree = Tree(PLANS._replace(has_taps=True))
    orders = tree.job(lambda order: tree.planner.cancel() or SOLVED)
    assert (orders[-1].stage, orders[-1].parent) == (Stage.HAND_OVER, 0)
    assert not tree.job()


@pytest.mark.parametrize(("outcome", "searches"), [(NEAR, 1), (FAR, 2)])
def test_a_search_that_stays_put_far_from_the_optimum_is_made_once_more(outcome, searches):
    tree = Tree(TAPS)
    assert sum(bool(tree.job(outcome=outcome)) for _ in range(5)) == searches


def test_taps_move_a_few_times_at_most(monkeypatch):
    def always_better(solve, stay):
        return (yield from solve(module.PlanOrder(subject=Subject.FREE)))

    monkeypatch.setattr(module, "choose_positions", always_better)
    tree = Tree(TAPS)
    assert sum(bool(tree.job()) for _ in range(9)) == tol.MOST_MOVES
