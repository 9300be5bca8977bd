"""A batch's graph, in Chromium."""

import itertools
import random
import re
import time

from playwright.sync_api import expect

from broker import Task
from broker.server.dashboard.graph_chart import graph_card
from broker.server.dashboard.graph_layout import HEIGHT, WIDTH, lay_out
from broker.store.graphs import BatchGraph
from tests.server.dashboard.browsers import PHONE, card, link_for, overflowing, visit


def test_a_small_graph_has_a_box_for_each_task_and_marks_the_chain_that_ran_longest(pool, client, page):
    first = Task(abs, (client.submit(int),))
    quick, slow = Task(abs, (first,)), Task(time.sleep, (0.3,), after=[first])
    batch = client.submit_batch([Task(str, after=[quick, slow]), first, quick, slow])
    batch.results(60)
    times = [task["run_time"] for task in batch.report().tasks]
    page.goto(link_for(pool))
    visit(page, f"#/batches/{batch.id}", f"Batch {batch.id}")
    graph, longer = card(page, "Graph"), max((2, 3), key=times.__getitem__)
    expect(graph.locator(".box")).to_have_count(5)
    expect(graph.locator(".arrow")).to_have_count(5)
    expect(graph.locator(".arrow.critical")).to_have_count(2)
    expect(graph).to_contain_text(f"{batch.id}.1 → {batch.id}.{longer} → {batch.id}.0")
    graph.locator(".box", has_text=f"{batch.id}.0").click()
    card(page, "Depends on").get_by_role("link", name=f"{batch.id}.3").click()
    expect(page).to_have_title(f"Task {batch.id}.3 · fog-broker")


def test_a_large_graph_is_grouped_by_function_and_fits_a_phone(pool, client, page):
    tasks = [Task(int, memory="900GB")]
    for function in itertools.islice(itertools.cycle((abs, round, round)), 3000):
        tasks.append(Task(function, (tasks[-1],)))
    batch, plain = client.submit_batch(tasks), client.submit_batch([Task(int)])
    page.set_viewport_size(PHONE)
    page.goto(link_for(pool))
    visit(page, f"#/batches/{batch.id}", f"Batch {batch.id}")
    graph = card(page, "Graph")
    expect(graph.locator(".box .name")).to_have_text(["int", "abs", "↻ round"])
    expect(graph).to_contain_text("0 of 2,000 done")
    expect(graph).to_contain_text("Critical path (3,001 tasks")
    assert not overflowing(page)
    visit(page, f"#/batches/{plain.id}", f"Batch {plain.id}")
    expect(graph).to_have_count(0)


def test_a_group_is_drawn_below_its_parent_though_some_of_its_tasks_have_none():
    functions, parents = ["nap"] * 8 + ["first", "nap"], [[]] * 9 + [[8]]
    graph = BatchGraph(functions, ["waiting"] * 10, parents, [0] * 9 + [1], {}, [8, 9], None, False)
    tops = {
        name: int(y)
        for y, name in re.findall(
            r'y="(\d+)"[^>]*><title>\W*(?:b1.8 \()?(\w+)', graph_card("b1", graph, False)
        )
    }
    assert tops["first"] < tops["nap"]


def test_boxes_never_overlap_and_no_arrow_passes_behind_one():
    for seed in range(30):
        draw = random.Random(seed)
        layout = lay_out(range(12), {tuple(draw.sample(range(12), 2)) for _ in range(20)})
        for (x1, y1), (x2, y2) in itertools.combinations(layout.corners.values(), 2):
            assert abs(x1 - x2) >= WIDTH or abs(y1 - y2) >= HEIGHT
        for ends, points in layout.routes.items():
            for position, (x, y) in enumerate(points):
                on = [
                    n for n, (a, b) in layout.corners.items() if a <= x <= a + WIDTH and b <= y <= b + HEIGHT
                ]
                assert on == {0: [ends[0]], len(points) - 1: [ends[1]]}.get(position, [])
