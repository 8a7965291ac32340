"""Chromium, in which the reports are tested, timed and pictured."""

import json
import os
import select
import shutil
from base64 import b64decode

CHROMIUM = shutil.which("chromium-headless-shell") or shutil.which("chromium")
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync hide-scrollbars remote-debugging-pipe"
)


class Browser:
    """Driven through its DevTools pipe, with a real mouse and keyboard."""

    def __init__(self, folder):
        self.folder, self.received, self.count, self.errors = folder, b"", 0, []
        flags = [*FLAGS.split(), f"user-data-dir={folder / 'profile'}"]
        flags += ["no-sandbox"] * (os.geteuid() == 0)
        (its_input, self.input), (self.output, its_output) = os.pipe(), os.pipe()
        actions = [(os.POSIX_SPAWN_OPEN, k, os.devnull, os.O_WRONLY, 0) for k in (1, 2)]
        actions += [(os.POSIX_SPAWN_DUP2, its_input, 3), (os.POSIX_SPAWN_DUP2, its_output, 4)]
        command = [CHROMIUM, *(f"--{flag}" for flag in flags), "about:blank"]
        self.pid = os.posix_spawn(CHROMIUM, command, os.environ, file_actions=actions)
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
        self.wait("'ready' in document.body.dataset")

    def go_back(self):
        """To another page."""
        history = self.call("Page.getNavigationHistory")
        entry = history["entries"][history["currentIndex"] - 1]
        self._send("Page.navigateToHistoryEntry", entryId=entry["id"])
        self._until(lambda message: message.get("method") == "Page.frameNavigated")
        self.wait("'ready' in (document.body?.dataset ?? {})")

    def wait(self, condition):
        """Until it holds. The lists are unpacked, and the history is walked, after a delay."""
        retry = f"function look() {{ {condition} ? done() : setTimeout(look, 5) }}"
        failing = f"setTimeout(fail, 60000, {json.dumps(condition)})"
        self.value(f"new Promise((done, fail) => (({retry})(), {failing}))")

    def type(self, selector, text):
        self.click(selector)
        self.value("document.activeElement.select()")
        self.call("Input.insertText", text=text)

    def press(self, key, code):
        for kind in "keyDown", "keyUp":
            text = {"text": "\r"} if (key, kind) == ("Enter", "keyDown") else {}
            self.call(
                "Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code, **text
            )

    def value(self, expression):
        options = {"returnByValue": True, "awaitPromise": True}
        answer = self.call("Runtime.evaluate", expression=expression, **options)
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

    def screenshot(self, top, height):
        """As a PNG, from the element that `top` selects."""
        y = self.value(f"document.querySelector({top!r}).getBoundingClientRect().y + scrollY - 12")
        clip = {"x": 0, "y": y, "width": self.value("innerWidth"), "height": height, "scale": 1}
        answer = self.call("Page.captureScreenshot", captureBeyondViewport=True, clip=clip)
        return b64decode(answer["data"])

    def close(self):
        os.close(self.input)  # which ends it
        os.waitpid(self.pid, 0)
        os.close(self.output)
