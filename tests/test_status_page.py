"""The status page, in Chromium."""

import shutil

import pytest
from selenium import webdriver
from selenium.common import StaleElementReferenceException
from selenium.webdriver.common.by import By

from harness import Region, is_hit, wait_for

MARKUP = "/<img/src=x/onerror=document.title='run'><script>document.title='run'</script>&amp;"


@pytest.fixture
def browser():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("it needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


def test_it_shows_the_region_keeps_urls_as_text_and_purges(browser, site, tmp_path):
    def find(selector):
        return browser.find_element(By.CSS_SELECTOR, selector)

    def shows(selector, text):
        wait_for(lambda: text in find(selector).text, ignoring=StaleElementReferenceException)

    with Region(tmp_path, site.url, "--faps", 2) as region:
        for path in [site.add(MARKUP)] * 3 + [site.add("/plain")] * 2:
            with region.connect(f"GET {path} HTTP/1.0\r\n\r\n".encode()) as client:
                assert client.makefile("rb").read().endswith(b"body")
            region.settle()
        page = region.faps[1]["control_url"]
        browser.get(page)
        find("#token").send_keys("a wrong token\n")
        shows("#problem", "refused")
        assert not find("#region").is_displayed()

        browser.get_log("browser")
        browser.get(f"{page}/#token={region.file['token']}")
        shows("#top", MARKUP)
        assert (browser.title, browser.current_url) == ("fogcache", f"{page}/")
        assert not browser.find_elements(By.CSS_SELECTOR, "main img, main script")
        assert (find("#hit-ratio").text, find("#saved").text) == ("60.0%", "60.0% · 12 B")
        assert find("#faps").text.count("head, epoch") == 1
        assert all(name in find("#shadows").text for name in ("auto (live)", "lru", "s3fifo"))

        find("#top button").click()
        shows("#purged", "Purged 1 object.")
        wait_for(lambda: MARKUP not in find("#top").text)
        assert browser.get_log("browser") == []
        find("#target").send_keys("<b>no path</b>\n")
        shows("#purged", "'<b>no path</b>' is neither a path nor a full URL")
        find("#target").clear()
        find("#target").send_keys("/plain\n")
        shows("#purged", "Purged 1 object.")
        assert not is_hit(region.get("/plain"))
        loaded = browser.execute_script("return performance.getEntries().map(each => each.name)")
        assert all(name.startswith(page) for name in loaded if "://" in name)
    shows("#problem", "does not answer")
