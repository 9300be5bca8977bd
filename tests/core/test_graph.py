"""Tasks that wait for each other, fed to the core as events."""

from pytest import approx

from broker.core import commands, events
from broker.core.forecast import ClusterSnapshot
from broker.core.graph import dependency_fault
from broker.core.graph_forecast import Ancestors, forecast_graph
from broker.core.model import Batch, Blob, Place, Task
from tests.core.rig import Rig, where


def rig_with(slots):
    rig = Rig()
    rig.join("desk", slots=slots)
    return rig


def test_a_merge_starts_only_once_its_last_parent_has_succeeded():
    rig = rig_with(3)
    first, second = rig.submit(2)
    (merge,) = rig.submit(parents=(first.id, second.id))
    rig.end_on(first, "desk")
    assert merge.place is Place.HELD
    rig.end_on(second, "desk")
    rig.wait(0.1)
    assert where(merge) == ["desk"]


def test_a_parent_that_is_retried_goes_on_holding_its_child():
    rig = rig_with(2)
    (parent,) = rig.submit()
    (child,) = rig.submit(parents=(parent.id,))
    rig.end_on(parent, "desk", "crashed")
    rig.wait(0.1)
    assert (where(parent), child.place) == (["desk"], Place.HELD)


def test_a_child_that_takes_results_is_sent_with_them_once_they_are_found():
    rig = rig_with(2)
    (parent,) = rig.submit()
    (child,) = rig.submit(parents=(parent.id,), takes_inputs=True)
    rig.end_on(parent, "desk")
    rig.wait(0.1)
    assert [asked.task for asked in rig.issued(commands.FindInputs)] == [child] and not where(child)
    rig.tell(events.InputsFound(child, (result := Blob("result", 2.0),), {"0": ("pickle", "result")}))
    assert list(rig.issued(commands.Dispatch)[-1].send) == [result]


def test_a_failure_ends_a_long_chain_naming_the_first_cause_while_another_branch_goes_on():
    rig = rig_with(2)
    root, other = rig.submit(2)
    batch, estimate = Batch("b9", 1100), rig.core.estimator.of("function")
    chain = [
        Task(n, batch, estimate, 0.0, parents=(n - 1 if n > 100 else root.id,)) for n in range(100, 1200)
    ]
    rig.tell(events.TasksArrived(batch, chain))
    rig.end_on(root, "desk", "raised")
    rig.wait(0.1)
    cause = f"DependencyFailed: it depends on task {root.name}, which failed (raised: what went wrong)"
    assert {rig.error(task) for task in chain} == {cause}
    assert where(other) == ["desk"]


def test_a_task_that_ends_on_arrival_ends_the_children_that_arrive_with_it():
    rig = rig_with(1)
    batch, estimate = Batch("b9", 2), rig.core.estimator.of("function")
    parent = Task(0, batch, estimate, 0.0, doom=dependency_fault("b1.0", "cancelled", None))
    rig.tell(events.TasksArrived(batch, [parent, child := Task(1, batch, estimate, 0.0, parents=(0,))]))
    rig.wait(0.1)
    assert rig.error(child) == "DependencyFailed: it depends on task b1.0, which was cancelled"


def test_a_child_that_was_cancelled_ends_once_though_its_parent_fails_later():
    rig = rig_with(1)
    (parent,) = rig.submit()
    (child,) = rig.submit(parents=(parent.id,))
    rig.tell(events.CancelRequested(child.batch.id, [child.id], False))
    rig.end_on(parent, "desk", "raised")
    rig.wait(0.1)
    assert rig.state(child) == "cancelled" and not rig.core.lifecycle.graph.children


def forecast_of(rig, parents, finish_by=None, **options):
    """Tasks of 10 s each. `parents` has positions in the list, or tasks of the core's."""
    batch, estimate = Batch("", len(parents)), rig.core.estimator.of("asked")
    ids = [tuple(one.id if isinstance(one, Task) else ~one for one in its) for its in parents]
    tasks = [
        Task(~n, batch, estimate, rig.now, work=10_000, parents=its, **options) for n, its in enumerate(ids)
    ]
    above = Ancestors.of(rig.core, (one for its in ids for one in its if one >= 0), rig.now)
    return forecast_graph(ClusterSnapshot.of(rig.core, rig.now), tasks, above, finish_by)


def test_a_forecast_follows_the_longest_chain_and_the_number_of_slots():
    diamond = [[], [0], [0], [1, 2]]
    assert forecast_of(rig_with(2), diamond).finish_time == approx(30, rel=0.01)
    assert forecast_of(rig_with(1), diamond).finish_time == approx(40, rel=0.01)
    assert forecast_of(rig_with(2), diamond).computation_cost == approx(40, rel=0.01)


def test_a_forecast_waits_for_earlier_batches_and_does_not_charge_for_them():
    rig = rig_with(4)
    (running,) = rig.submit(work=50_000)
    (held,) = rig.submit(work=20_000, parents=(running.id,))
    seen = forecast_of(rig, [[held]])
    assert (seen.finish_time, seen.computation_cost) == approx((80, 10), rel=0.01)


def test_a_later_finish_by_is_forecast_to_cost_less_and_an_impossible_one_is_charged_once():
    rig = rig_with(1)
    rig.join("dear", price=5.0, slots=3)
    impossible, tight, loose = (forecast_of(rig, [[]] * 4, finish_by) for finish_by in (5, 18, 500))
    assert [seen.misses_finish_by for seen in (impossible, tight, loose)] == [True, False, False]
    assert (tight.computation_cost, loose.computation_cost) == approx((160, 40), rel=0.01)
    assert impossible.violation_cost == approx((100 - 5) * 0.3, rel=0.01)


def test_a_dropped_task_takes_its_descendants_out_of_a_forecast():
    seen = forecast_of(rig_with(1), [[], [0], [1]], deadline=15, drop=True)
    assert (seen.dropped, seen.finish_time) == approx((2, 10), rel=0.01)
