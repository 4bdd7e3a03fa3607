"""In a browser: what the page says of faults, settings and curves is what the agents have."""

from itertools import combinations

import pytest
from deployment import COORDINATOR, Deployment


@pytest.fixture
async def net(services, tab, forker, tmp_path):
    """A converged ring of separately started agents, on the page."""
    with Deployment(forker, tmp_path, "abcd") as deployment:
        deployment.start_all()
        urls = [deployment.url(COORDINATOR)]
        await tab.goto(services.page(urls, token=deployment.token, login=False))
        await tab.expect(tab.locator("#status")).to_have_text("converged")
        yield deployment


def held(net, agent):
    return net.http.get(f"{net.url(agent)}/v1/faults").json()


async def press(tab, name):
    await tab.get_by_role("button", name=name, exact=True).first.click()
    await tab.expect(tab.locator('[aria-busy="true"]')).to_have_count(0)


async def test_faults_are_listed_and_ended_as_the_agents_hold_them(tab, net):
    expect, faults = tab.expect, tab.locator("#faults li > span:first-child")
    notice, error = tab.locator("#faults-notice"), tab.locator("#faults-card .error")
    await tab.get_by_label("Delay in milliseconds").fill("2")
    for _ in range(2):
        await press(tab, "Add delay")
    await expect(faults).to_have_text(["Delay of 2 ms: every link"] * 2)
    await press(tab, "End: Delay of 2 ms: every link")
    await expect(faults).to_have_count(1)
    assert [len(held(net, agent)) for agent in "abcd"] == [1] * 4
    await press(tab, "Heal all")

    for fault in ({"kind": "loss", "probability": 0.1}, {"kind": "slow", "factor": 2}):
        net.http.post(f"{net.url('b')}/v1/faults", json=fault)
    await expect(faults).to_have_text(["Loss of 10%: from agent b", "Slowed 2 times: agent b"])
    await press(tab, "Heal all")

    await tab.get_by_label("For").select_option("2 min")
    await press(tab, "Split in two")
    assert [fault["duration_s"] for fault in held(net, "a")] == [120]
    await press(tab, "Heal all")
    await tab.select_option("#pick-agent", "c")
    await press(tab, "Add churn")
    await expect(faults).to_have_text(["Down 5% of the time, 10 s each: agent c"])
    await press(tab, "Heal all")
    await expect(notice).to_be_hidden()

    await press(tab, "Crash")
    await expect(tab.locator("#message")).to_contain_text("Agent c is down.")
    while net.state("a")["missing"] != ["c"]:
        await tab.wait_for_timeout(200)
    await expect(tab.locator("#graph-legend")).not_to_contain_text("converged")
    await expect(tab.locator("#graph-legend")).not_to_contain_text("partitioned", timeout=1)

    net.stop("d", "b")
    net.start("b", allow_faults="")
    await expect(tab.locator("#faults-off")).to_contain_text("at b")
    await tab.select_option("#pick-agent", "a")
    await tab.select_option("#pick-link", "b")
    await press(tab, "Cut link")
    await expect(notice).to_contain_text("Added at agent a only. Not done at agent b: faults are")
    await expect(faults).to_contain_text(["Loss of 100%: from agent a to agent b"])
    await expect(error).to_be_empty()
    await press(tab, "Heal all")
    await expect(notice).to_contain_text("Not reached: agent d.")
    assert held(net, "a") == held(net, "c") == []


async def test_the_agents_get_what_the_form_shows_and_curves_are_named_for_it(tab, net):
    expect, step, legend = tab.expect, tab.get_by_label("Step"), tab.locator("#progress-legend")

    async def start_over(number):
        await press(tab, "Start over")
        await expect(tab.locator("#restart-card .error")).to_be_empty()
        net.converges(start=number)
        return net.http.get(f"{net.url('a')}/v1/run").json()["method"]

    await tab.get_by_label("Method").select_option("nrc")
    await step.fill("0.5")
    assert (await start_over(1))["step_size"] == 0.5
    await expect(legend).to_contain_text("before: auto by relay")
    await expect(tab.locator("#status")).to_have_text("converged")
    decades = await tab.locator("#progress text.end").all_text_contents()
    assert 1 <= max(map(float, decades)) <= 1e6

    await press(tab, "Add delay")
    await expect(tab.locator("#faults li")).to_have_count(1)
    await press(tab, "Heal all")
    await tab.get_by_label("Method").select_option("next")
    method = await start_over(2)
    assert (method["name"], method["step_size"]) == ("next", 0.5)
    await expect(legend.locator("li").last).to_have_text("before: nrc by gossip, step 0.5")

    await step.fill("auto")
    net.run("restart", net.url("a"), "--set", "stop.tolerance=0.000001")
    await expect(tab.get_by_label("Tolerance")).to_have_value("0.000001")
    await expect(step).to_have_value("auto")
    assert "step_size" not in await start_over(4)


async def test_a_curve_leaves_the_legend_with_the_plot(services, ring, tab):
    network, legend = ring(), tab.locator("#progress-legend")

    def work(start, stretches):
        times = [100 * rest + k / 10 for rest in range(stretches) for k in range(4)]
        point = {"updates": 1, "residual": 0.1, "disagreement": None, "objective": 1}
        network.surveys = [point | {"seconds": time} for time in times]
        for agent in network.ids:
            network.fields[agent] = {"start": start, "method": "nrc", "objective": stretches}

    work(0, 1)
    await tab.goto(services.page([network.coordinator]))
    await tab.expect(legend).to_have_text("residual")
    work(1, 5)
    await tab.expect(legend).to_contain_text("before: nrc")
    work(1, 6)
    await tab.expect(legend).to_have_text("residual")
    assert await tab.locator("#progress .previous").count() == 0


async def test_labels_of_targets_that_meet_do_not_overlap(services, ring, tab):
    network = ring()
    for k, agent in enumerate(network.ids):
        view = {"position": [k % 2, k // 2], "targets": [f"target {n}" for n in range(5)]}
        network.fields[agent] = {"x": [0.5, 0.5] * 5, "view": view, "position": view["position"]}
    await tab.goto(services.page([network.coordinator]))
    labels = tab.locator("#picture .tag")
    await tab.expect(labels).to_have_count(5)
    boxes = await labels.evaluate_all("(all) => all.map((one) => one.getBoundingClientRect())")
    for a, b in combinations(boxes, 2):
        across = min(a["right"], b["right"]) - max(a["left"], b["left"])
        assert min(across, min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])) <= 0


async def test_one_agent_of_many_is_found_by_its_id(services, ring, tab):
    network = ring([f"n{k}" for k in range(61)])
    network.fields["n7"] = {"status": "crashed"}
    await tab.goto(services.page([network.coordinator]))
    await tab.expect(tab.locator("#troubled option")).to_have_attribute("value", "n7")
    await tab.get_by_label("Find").fill("n42")
    await tab.expect(tab.locator("#agent-title")).to_have_text("Agent n42")
