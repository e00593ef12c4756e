"""The live page in a real browser. Set SCREENSHOTS to a folder to keep pictures of it."""

import os
import signal
import socket
from itertools import combinations, count, islice
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from streamreach_simulators import CARTPOLE

from streamreach.commands.driving import drive, remote_guard
from tests.support.clients import Push, Steady, exchange, subscribed
from tests.support.plants import cart, samples
from tests.support.servers import free_port, get, require, tcp, until

MARKUP = "<img src=x onerror=alert(1)>"
PAINTED = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
    .some((value, at, all) => at % 4 == 0 && all[at + 3] > 200 && all[at + 1] > 150)"""
NOTE_LABELS = """const pen = CanvasRenderingContext2D.prototype, { clip, fillText } = pen;
pen.clip = function () { this.canvas.labels = []; clip.call(this); };
pen.fillText = function (words, x, y, ...rest) {
    this.canvas.labels?.push([x, x + this.measureText(words).width, y]);
    fillText.call(this, words, x, y, ...rest);
};"""


@pytest.fixture
def page():
    path, faults = require("chromium"), []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page(viewport={"width": 1500, "height": 860})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1") or faults.append(request))
        expect.set_options(timeout=60_000)
        yield page
    assert not faults


def keep(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))


def test_the_page_shows_a_plant_as_text_and_tells_when_it_is_stale(processes, page):
    inlet, outlet, port = tcp(), tcp(), free_port()
    regions = [
        {"name": MARKUP, "keep": "out", "lo": [-9, 0.2]},
        {"name": "track", "keep": "in", "lo": [-5, -5], "hi": [5, 5]},
    ]
    config = cart(
        plant={"name": MARKUP, "states": ["p", MARKUP]},
        region=regions,
        stream={"silence": 3},
        source=[{"zmq": inlet}],
        sink=[{"zmq": outlet}],
    )
    runtime = processes.serve(config, "--page", port)
    page.goto(f"http://127.0.0.1:{port}")
    expect(page.locator("#notice")).to_have_text("Waiting for the first forecast")
    with socket.create_connection(("127.0.0.1", port)) as stalled:
        stalled.sendall(b"GET /page.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 2000)
        rows = samples(200)
        exchange(Push(processes, inlet), subscribed(processes, outlet, MARKUP), rows[:150] + rows[160:])
    expect(page.locator("#title")).to_have_text(MARKUP)
    expect(page.locator("#position")).to_contain_text("k 199")
    expect(page.locator("#status")).to_have_text("model: ok")
    expect(page.locator("#safety")).to_contain_text(f"{MARKUP}: violated")
    expect(page.locator("#events")).to_contain_text("k = 160: samples are missing")
    expect(page.locator("#plane")).to_have_attribute("data-sets", "3")
    page.locator("#events li").first.select_text()
    page.wait_for_timeout(400)
    assert page.evaluate("getSelection().toString()") == page.locator("#events li").first.text_content()
    page.locator("#step").select_option("2")
    expect(page.locator("#plane")).to_have_attribute("data-sets", "1")
    page.locator("#keep").click()
    expect(page.locator("#plane")).to_have_attribute("data-earlier", "1")
    for width, height in ((932, 430), (1366, 625), (390, 844)):
        page.set_viewport_size({"width": width, "height": height})
        assert min(canvas.bounding_box()["height"] for canvas in page.locator("canvas").all()) > 80
        assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight > innerHeight]") == [width, True]
    assert [canvas.evaluate(PAINTED) for canvas in page.locator("canvas").all()] == [True] * 5
    with page.expect_request(lambda request: "x=1&y=1" in request.url):
        page.locator("#across").select_option(index=1)
    expect(page.locator("#verdict")).to_contain_text("SILENT")
    expect(page.locator("#safety")).to_contain_text("track: unknown")
    keep(page, "silent")
    assert get(f"http://127.0.0.1:{port}/api/plants", {"Host": "elsewhere.test"})[0] == 403
    assert runtime.end(signal.SIGTERM) == 0 and "Traceback" not in runtime.output
    expect(page.locator("#notice")).to_contain_text("cannot be reached")


def test_safe_at_risk_and_a_paused_runtime_are_told_apart_at_a_glance(processes, page):
    inlet, port, wall = tcp(), free_port(), {"name": "wall", "keep": "out", "lo": {"p": 0.9}}
    config = cart(region=[wall], source=[{"zmq": inlet}], forecast={"likely": 0.99})
    runtime, verdict = processes.serve(config, "--page", port), page.locator("#verdict")
    plant = Steady(processes, Push(processes, inlet).send, 0.02)
    page.goto(f"http://127.0.0.1:{port}")
    until(lambda: len(plant.sent) > 120)
    expect(verdict).to_have_text("SAFE")
    expect(page.locator("#plane-age")).to_contain_text("s old")
    expect(page.locator("#safety")).to_have_text("wall: safe")
    keep(page, "safe")
    runtime.send_signal(signal.SIGSTOP)
    expect(page.locator("#banner")).to_have_class("unknown", timeout=5000)
    expect(page.locator("#safety")).to_have_text("wall: unknown")
    keep(page, "paused")
    runtime.send_signal(signal.SIGCONT)
    expect(verdict).to_have_text("SAFE")
    plant.push = 0.8
    expect(verdict).to_contain_text("AT RISK · wall from step")
    expect(page.locator("#events")).to_contain_text("wall is at risk")
    keep(page, "risk")


@pytest.mark.long
def test_watch_shows_a_fleet_and_a_click_opens_a_plant(processes, page):
    inlet, outlet, port = tcp(), tcp(), free_port()
    kinds = [{"match": "*", "config": processes.write(cart(stream={"silence": 300})).name}]
    processes.serve({"kind": kinds, "source": [{"zmq": inlet}], "sink": [{"zmq": outlet}]})
    processes.streamreach("watch", outlet, "--page", port).says("the live page is at")
    plant, subscriber = Push(processes, inlet), subscribed(processes, outlet, None)
    for at in range(30):
        rows = samples(2 if at % 9 == 8 else 20, at)
        exchange(
            plant,
            subscriber,
            [row | {"plant": f"cart-{at}", **({"x": [9, 9]} if (at, row["k"]) == (25, 15) else {})} for row in rows],
        )
    page.goto(f"http://127.0.0.1:{port}")
    expect(page.locator("#position")).to_have_text("0 ok · 0 learning · 30 in need of attention")
    expect(page.locator(".tile").first).to_contain_text("stale")

    def fresh():
        exchange(plant, subscriber, [{"plant": f"cart-{at}", "k": next(steps), "x": [0, 0]} for at in range(30)])
        page.wait_for_timeout(100)
        return page.locator("#position").text_content() == "26 ok · 3 learning · 1 in need of attention"

    steps = count(100)
    until(fresh)
    expect(page.locator(".tile").first).to_contain_text("cart-25")
    keep(page, "fleet")
    page.locator("#filter").fill("lorry")
    expect(page.locator("#notice")).to_contain_text("No plant's name contains")
    page.locator("#filter").fill("")
    page.locator(".tile", has_text="cart-12").focus()
    expect(page.locator(".tile").first).to_contain_text("cart-0")  # All have gone stale, which changes the order.
    page.keyboard.press("Enter")
    expect(page.locator("#title")).to_have_text("cart-12")
    expect(page.locator("#plane")).to_have_attribute("data-sets", "3")
    page.evaluate("location.hash = 'cart-8'")
    expect(page.locator("#title")).to_have_text("cart-8")
    assert page.locator("#plane").get_attribute("data-sets") == "0"
    page.evaluate("location.hash = '100%'")
    expect(page.locator("#notice")).to_contain_text("No plant named “100%”")
    expect(page.locator("#banner")).to_be_hidden()
    page.locator(".tile", has_text="cart-25").click()
    expect(page.locator("#notice")).to_contain_text("no model explains")
    keep(page, "falsified")


def test_the_page_tells_the_command_whether_it_lasts_and_why_not(processes, page):
    inlet, outlet, port = tcp(), tcp(), free_port()
    wiring = {"source": [{"zmq": inlet}], "sink": [{"zmq": outlet}]}
    processes.serve(CARTPOLE.guarded_config() | wiring, "--page", port)
    page.add_init_script(NOTE_LABELS)
    page.goto(f"http://127.0.0.1:{port}")
    with remote_guard(CARTPOLE, "cartpole", inlet, outlet) as guard:
        guard.wait(60)
        course = drive(CARTPOLE, guard, 0)
        first = next(course)
        expect(page.locator("#why")).to_contain_text(first.command["reason"], ignore_case=True)
        expect(page.locator("#lasts")).to_have_text("Not proved safe")
        expect(page.locator("#inputs")).to_contain_text(f"command {first.u[0]:.3g}")
        assert all(move.command["lasting"] for move in list(islice(course, 50))[-10:])
        until(lambda: next(course) and page.locator("#lasts").text_content() == "Safe for all time")
        expect(page.locator("#why")).not_to_contain_text("transitions")
        keep(page, "cartpole")
    for labels in page.locator("canvas").evaluate_all("all => all.map((canvas) => canvas.labels ?? [])"):
        for (start, end, row), (other_start, other_end, other_row) in combinations(labels, 2):
            assert abs(row - other_row) >= 13 or end < other_start or other_end < start
    fewest = """async () => {
        const { ticks } = await import("./charts.js");
        const ranges = Array.from({ length: 999 }, (_, i) => [Math.sin(i), Math.sin(i) + 1.01 ** i]);
        return Math.min(...ranges.map((range) => ticks(range, 1).length));
    }"""
    assert page.evaluate(fewest) >= 2


def test_a_violation_is_named_and_no_plant_is_shown_under_the_names_of_another(processes, page):
    inlet, outlet, port = tcp(), tcp(), free_port()
    page_of = {"source": [{"zmq": inlet}], "sink": [{"zmq": outlet}], "http": {"port": port}}
    for states in (["p", "v"], ["v", "p"]):
        wall = {"name": "wall", "keep": "in", "hi": {"p": 0.9}}
        runtime = processes.serve(cart(plant={"states": states}, region=[wall], stream={"silence": 300}) | page_of)
        if states[0] == "p":
            page.goto(f"http://127.0.0.1:{port}")
        plant, subscriber, steps = Push(processes, inlet), subscribed(processes, outlet, None), count()

        def violated(plant=plant, subscriber=subscriber, steps=steps):
            exchange(plant, subscriber, [{"k": next(steps), "x": [1, 1], "u": [0]}])
            page.wait_for_timeout(100)
            return page.locator("#verdict").text_content() == "VIOLATED · wall, by p"

        until(violated)
        expect(page.locator("#across option")).to_have_text(states)
        if states[0] == "p":
            assert runtime.end(signal.SIGTERM) == 0
            expect(page.locator("#verdict")).to_contain_text("OFFLINE")
    page.evaluate("location.hash = 'lorry'")
    expect(page.locator("#notice")).to_contain_text("No plant named “lorry”")
    expect(page.locator("#plant")).to_be_hidden()


@pytest.mark.long
def test_the_rover_demo_explains_itself_on_a_steady_map_until_it_is_stopped(processes, page, tmp_path):
    port, plane = free_port(), page.locator("#plane")
    demo = processes.streamreach("demo", "rover", "--page", port, "--rate", 100, "--out", tmp_path)
    demo.says("the live page is at")
    page.goto(f"http://127.0.0.1:{port}")
    expect(page.locator("#caption")).to_contain_text("BEHIND THE GUARD")
    expect(page.locator("#caption")).to_contain_text("With no guard it violated 'rock'")
    expect(page.locator("#events")).to_contain_text("the guard changed the wish, which risks the region")

    def axes():
        return [float(end) for end in plane.get_attribute("data-axes").split(",")]

    whole = axes()
    assert whole[0] < -3.6 and whole[1] > 3.6 and whole[2] < -2.4 and whole[3] > 2.4
    until(lambda: int(page.locator("#position").text_content().split()[2]) > 320)
    assert axes() == whole and int(plane.get_attribute("data-trail")) > 50
    page.locator("#zoom-in").click()
    zoomed = axes()
    assert zoomed[1] - zoomed[0] == pytest.approx((whole[1] - whole[0]) / 2)
    page.locator("#fit").click()
    assert axes() == whole
    demo.send_signal(signal.SIGINT)
    assert demo.wait(120) == 0 and " 0 violations" in demo.output and (tmp_path / "rover.gif").exists()
