"""A page's contents, without a browser."""

import json
import re
import zlib
from base64 import b64decode
from html import unescape


def listed(html, kind):
    """What a list holds, as the page's script gets it."""
    found = re.search(f'data-kind="{kind}" data-packed="(.*?)"', html)
    return json.loads(zlib.decompress(b64decode(found[1]))) if found else None


def entries(html, kind):
    """The texts on each line of a list."""
    data = listed(html, kind)
    return [list(line) for line in zip(*data["fields"], strict=True)] if data else []


def text_of(html):
    return " ".join(unescape(re.sub("<.*?>", " ", html)).split())


def verdict(html):
    """Its grade and its text."""
    found = re.search(r'class="verdict (\w+)">(.*?)</div>', html, re.S)
    return found[1], text_of(found[2])


def opening(html):
    return text_of(re.search('id="account">(.*?)</ul>', html)[1])


def whole_text(html):
    """With the lists unpacked, and without the pictures and the script."""
    lists = [json.dumps(listed(html, kind)) for kind in re.findall('data-kind="(.*?)"', html)]
    plain = re.sub('(?s)"data:.*?"|data-packed=".*?"|<script>.*', "", html)
    return plain + "".join(lists)
