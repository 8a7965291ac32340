import json
import os
import select
import shutil
import sys

import pytest

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync remote-debugging-pipe"
)


class Browser:
    """Chromium, driven through its DevTools pipe, with a real mouse and keyboard."""

    def __init__(self, folder):
        self.folder, self.received, self.count, self.errors = folder, b"", 0, []
        flags = [*FLAGS.split(), f"user-data-dir={folder / 'profile'}"]
        flags += ["no-sandbox"] * (os.geteuid() == 0)
        (its_input, self.input), (self.output, its_output) = os.pipe(), os.pipe()
        actions = [(os.POSIX_SPAWN_OPEN, k, os.devnull, os.O_WRONLY, 0) for k in (1, 2)]
        actions += [(os.POSIX_SPAWN_DUP2, its_input, 3), (os.POSIX_SPAWN_DUP2, its_output, 4)]
        command = ["chromium", *(f"--{flag}" for flag in flags), "about:blank"]
        self.pid = os.posix_spawnp("chromium", command, os.environ, file_actions=actions)
        os.close(its_input)
        os.close(its_output)
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in "Page", "Runtime", "Log":
            self.call(f"{domain}.enable")

    def _until(self, wanted):
        while True:
            while b"\0" not in self.received:
                assert select.select([self.output], [], [], 120)[0], "Chromium does not answer"
                more = os.read(self.output, 2**20)
                assert more, "Chromium has ended"
                self.received += more
            text, self.received = self.received.split(b"\0", 1)
            message = json.loads(text)
            if message.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded"):
                self.errors.append(message["params"])
            if wanted(message):
                return message

    def _send(self, method, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params, **self.session}
        os.write(self.input, json.dumps(message).encode() + b"\0")

    def call(self, method, **params):
        self._send(method, **params)
        return self._until(lambda message: message.get("id") == self.count)["result"]

    def open(self, html, width=1200):
        (path := self.folder / f"{self.count}.html").write_text(html, "utf-8")
        screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **screen)
        self._send("Page.navigate", url=path.as_uri())
        self._until(lambda message: message.get("method") == "Page.loadEventFired")

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        """Of the elements that show."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.value(
            f"{found}.filter(e => e.checkVisibility()).map(e => e.textContent.trim())"
        )

    def click(self, selector):
        x, y = self.value(
            f"(e => (e.scrollIntoView({{block: 'center'}}), e = e.getBoundingClientRect(), "
            f"[e.x + e.width / 2, e.y + e.height / 2]))(document.querySelector({selector!r}))"
        )
        for kind in "mousePressed", "mouseReleased":
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)
        # A link scrolls the page only when the next frame is drawn.
        frames = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
        self.call("Runtime.evaluate", expression=frames, awaitPromise=True)

    def close(self):
        os.close(self.input)  # which ends it
        os.waitpid(self.pid, 0)
        os.close(self.output)


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    if sys.platform == "win32" or not shutil.which("chromium"):
        pytest.skip("Chromium is not on the path")
    yield (browser := Browser(tmp_path_factory.mktemp("chromium")))
    browser.close()


@pytest.fixture
def browser(chromium):
    chromium.errors.clear()
    yield chromium
    assert not chromium.errors  # a script that failed, or anything that the page's policy refused
