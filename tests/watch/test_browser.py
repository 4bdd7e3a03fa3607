import asyncio
import csv
import json
import math

import numpy as np
import pytest
from deployment import COORDINATOR, Deployment
from grids import programs
from pooled import relative_error
from pooling import Pool

import peeropt

SCRIPT = "<script>"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def four(forker, tmp_path):
    """A ring of separately started agents, one of which has markup for a name."""
    with Deployment(forker, tmp_path, [SCRIPT, "b", "c", "d"]) as deployment:
        yield deployment


async def test_a_live_network_is_split_and_healed_from_the_page(services, tab, four):
    expect, status, faults = tab.expect, tab.locator("#status"), tab.locator("#faults li")
    requested = []
    tab.on("request", lambda request: requested.append(request.url))
    four.start_all()
    page = services.page([four.url(COORDINATOR)], token=four.token, login=False)
    await tab.goto(page)
    await expect(status).to_have_text("converged")
    await expect(tab.locator("#progress .dot").first).to_be_visible()

    await tab.get_by_role("button", name=f"Agent {SCRIPT}").click()
    await expect(tab.locator("#agent-title")).to_have_text(f"Agent {SCRIPT}")
    await expect(tab.locator("#agent thead").first.locator("th")).to_contain_text(["x", "y"])
    shown = await tab.locator("#agent tbody td").first.inner_text()
    assert abs(float(shown) / four.state(SCRIPT)["x"][0] - 1) < 1e-4

    await tab.get_by_role("button", name="Split in two").click()
    await expect(status).to_have_text("partitioned")
    await expect(tab.locator("#graph .wire.down")).to_have_count(2)
    await expect(tab.locator("#message")).to_contain_text(SCRIPT)
    await expect(faults).to_contain_text([SCRIPT])
    assert await tab.locator("script").count() == 1  # The page's own.
    await tab.get_by_role("button", name="Heal all").click()
    await expect(status).to_have_text("converged")

    await tab.select_option("#pick-link", "b")
    await tab.get_by_role("button", name="Cut link").click()
    await tab.select_option("#pick-agent", "c")
    await tab.get_by_role("button", name="Pause", exact=True).click()
    await expect(faults).to_contain_text([f"Cut: link {SCRIPT}", "Paused: agent c"])
    await tab.get_by_role("button", name="End: Paused").click()
    await expect(faults).to_have_count(1)
    acting = {agent: four.state(agent)["faults"] for agent in four.founders}
    assert acting == {SCRIPT: ["loss"], "b": ["loss"], "c": [], "d": []}
    assert all(url.startswith(page) for url in requested)


# In pixels on the map: how far apart the agents' estimates of any one target lie at most.
SPREAD = """() => Math.max(...[...document.querySelectorAll("#picture svg > g")].flatMap((g) => {
  const dots = [...g.querySelectorAll(".estimate")].map((dot) => dot.getBoundingClientRect());
  return dots.flatMap((p) => dots.map((q) => Math.hypot(p.x - q.x, p.y - q.y)));
}))"""
FIRST_ESTIMATE = """() => document.querySelector("#picture .estimate").getBoundingClientRect()"""


async def until(tab, script, holds):
    """The page's policy forbids the script that `wait_for_function` would use."""
    async with asyncio.timeout(90):
        while not holds(await tab.evaluate(script)):
            await asyncio.sleep(0.1)


async def test_tracked_estimates_move_part_under_a_split_and_join_again(services, tab):
    expect, status = tab.expect, tab.locator("#status")
    await tab.set_viewport_size({"width": 1440, "height": 900})
    async with peeropt.live("tracking", processes=1) as network:
        await tab.goto(services.page([network.coordinator_url]))
        await expect(tab.locator("#picture .estimate")).to_have_count(3 * 12)
        await expect(tab.locator("#graph .wire.relay")).to_have_count(11)
        await expect(tab.locator("#figures")).to_contain_text("Tracking error")
        await until(tab, SPREAD, lambda pixels: pixels < 8)
        was = await tab.evaluate(FIRST_ESTIMATE)
        await until(
            tab, FIRST_ESTIMATE, lambda at: math.dist((at["x"], at["y"]), (was["x"], was["y"])) > 30
        )

        await tab.get_by_role("button", name="Split in two").click()
        await expect(status).to_have_text("partitioned")
        await expect(tab.locator("#graph .wire.relay")).to_have_count(10)
        await until(tab, SPREAD, lambda pixels: pixels > 20)
        await tab.get_by_role("button", name="Heal all").click()
        await expect(status).to_have_text("running")
        await until(tab, SPREAD, lambda pixels: pixels < 8)


async def saved(tab, button):
    async with tab.expect_download() as download:
        await tab.get_by_role("button", name=button).click()
    return (await (await download.value).path()).read_text()


async def test_a_run_is_started_over_slowly_under_next_and_exported(services, tab, four):
    expect, status = tab.expect, tab.locator("#status")
    start_over = tab.get_by_role("button", name="Start over")
    study = four.folder / "study.toml"
    study.write_text(study.read_text().replace("[network]", 'covariance = "robust"\n[network]'))
    four.start_all()
    await tab.goto(services.page([four.url(COORDINATOR)], token=four.token, login=False))
    await expect(status).to_have_text("converged")
    await expect(tab.locator("#picture path.answer")).to_have_count(3)  # Standard errors.

    await tab.get_by_label("Step").fill("-1")
    await start_over.click()
    await expect(tab.locator("#restart-card .error")).to_contain_text("step_size")
    assert {four.state(agent)["start"] for agent in four.founders} == {0}

    await tab.get_by_label("Step").fill("")
    await tab.get_by_label("Method").select_option("next")
    await tab.get_by_label("Interval").fill("600")
    await start_over.click()
    await expect(status).to_have_text("running")
    await expect(tab.locator("#about")).to_contain_text("next")
    await tab.select_option("#pick-agent", "b")
    await expect(tab.locator('.traces [data-vector="y"] path')).to_have_count(3)
    await expect(tab.locator('.traces [data-vector="z"] path')).to_have_count(3)
    await expect(status).to_have_text("converged")
    await expect(tab.locator("#progress-legend")).to_contain_text("before: auto")
    await expect(tab.locator("#progress .curve.previous").first).to_be_attached()

    result = json.loads(await saved(tab, "Export result"))
    assert (result["status"], result["method"]) == ("converged", "next")
    assert relative_error(result["solution"], four.optimum()) < 1e-6
    rows = list(csv.DictReader((await saved(tab, "Export history")).splitlines()))
    assert {row["settings"] for row in rows} == {"auto by relay", "next by relay"}
    times = [one["seconds"] for one in json.loads(await saved(tab, "Export iterates"))["iterates"]]
    assert np.median(np.diff(times)) >= 0.6


async def test_token_keyboard_and_each_picture_with_names_as_text(services, ring, tab):
    network, expect = ring((MARKUP, "b", "c"), token="s3cret"), tab.expect
    requested = []
    tab.on("request", lambda request: requested.append(request.url))

    def show(updates, **fields):
        for k, agent in enumerate(network.ids):
            network.fields[agent] = {"position": (k, k % 2), "updates": updates, **fields}

    show(1, names=[MARKUP])
    page = services.page([network.coordinator], token="s3cret")
    await tab.goto(page)
    await tab.get_by_label("Token").fill("wrong")
    await tab.keyboard.press("Enter")
    await expect(tab.locator("#login-error")).to_contain_text("not this network's token")
    await tab.goto(f"{page}/#token=s3cret")
    await expect(tab.locator("#status")).to_have_text("converged")
    assert "s3cret" not in await tab.evaluate("location.href") + "".join(requested)
    await expect(tab.locator("#faults-off")).to_contain_text("Faults are off in this network")
    await expect(tab.get_by_role("button", name="Split in two")).to_be_disabled()

    await tab.locator('.node[tabindex="0"]').focus()
    for key, agent in (("Enter", MARKUP), ("ArrowUp", "b"), ("ArrowRight", "c")):
        await tab.keyboard.press(key)
        await expect(tab.locator("#agent-title")).to_have_text(f"Agent {agent}")

    pictures = {
        "Coefficients": {"names": [MARKUP]},
        "Output by unit": {"view": {"units": [MARKUP], "outputs": [2.5]}},
        "Targets": {"x": [1, 2], "view": {"position": [0, 0], "targets": [MARKUP]}},
        "Power by station and channel": {"view": {"power": [1, 0], "users": [MARKUP, None]}},
    }
    area = programs(peeropt.Scenario.load("power-flow"))[1][0]
    pictures["Prices and tie-line flows"] = {"view": area.view(area.start) | {"area": MARKUP}}
    for updates, (title, fields) in enumerate(pictures.items(), 2):
        show(updates, **fields)
        await expect(tab.locator("#picture-title")).to_have_text(title)
        await expect(tab.locator("#picture")).to_contain_text(MARKUP)
        assert await tab.locator("main img").count() == 0

    fit = Pool({"kind": "localization", "snr_db": 0}, agents=3)
    x = fit.newton()
    for agent, model in zip(network.ids, fit.models, strict=True):
        answer = model.to_user(x).tolist()
        network.fields[agent] = {"updates": 9, "x": answer, "answer": answer, "view": model.view(x)}
        network.fields[agent]["inference"] = model.inference(x, 0.0, None)
    await expect(tab.locator("#picture path.ellipse")).to_have_count(3)

    await services.stop(page)
    await expect(tab.locator("#status")).to_have_text("disconnected")
