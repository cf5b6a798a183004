import http.client
import re

import pytest
from selenium import webdriver


@pytest.fixture
def browser(system_program):
    options = webdriver.ChromeOptions()
    options.binary_location = system_program("chromium", "chromium")
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--no-proxy-server",
    ):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_experimental_option("mobileEmulation", {"deviceMetrics": {"width": 360, "height": 740}})
    with webdriver.Chrome(
        options, webdriver.ChromeService(system_program("chromedriver", "chromium-driver"))
    ) as driver:
        yield driver


def page_url(process):
    return next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))


def test_page_shows_the_estimate_on_a_phone_then_staleness_and_recovers(
    browser, start_command, steady_trip, free_port, wait_until
):
    def text(name):
        return browser.find_element("css selector", name).get_attribute("textContent")

    trip = steady_trip(range(600))
    trip = trip.rename(trip.with_name("<img src=x>.csv"))
    process = start_command("--replay", trip, "--no-mqtt", "--speed", 5, "--web", free_port, "--max-error", 50)
    browser.get(page_url(process))
    wait_until(lambda: text("#status") == "Live" and "L" in browser.find_element("id", "line").get_attribute("d"))
    assert (text("[data-key=voltage_v]"), text("#title")) == ("375.0 V", "replay: <img src=x>.csv")
    assert (text("#trust"), text("#model")) == ("Trusted", "Model bmw-i3-60ah")
    assert 45 < float(text("#soc").removesuffix(" %")) < 65
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360

    process.kill()
    wait_until(lambda: text("#status").startswith("Stale: no connection"))
    assert text("#trust") == "Not trusted"
    start_command(
        "--replay", steady_trip(range(600), voltage_v=385), "--no-mqtt", "--web", free_port, "--max-error", 0.1
    )
    wait_until(lambda: (text("#status"), text("[data-key=voltage_v]")) == ("Live", "385.0 V"))
    assert text("#trust") == "Not trusted: the bounds are too wide"


def test_demo_serves_the_page_on_loopback_and_only_under_a_local_name(start_command):
    url = page_url(start_command("--demo", "--no-mqtt"))
    assert url.startswith("http://127.0.0.1:")
    for host, status in (("localhost", 200), ("elsewhere.example", 403)):
        connection = http.client.HTTPConnection(url.split("/")[2])
        connection.request("GET", "/update", headers={"Host": host})
        assert connection.getresponse().status == status
        connection.close()
