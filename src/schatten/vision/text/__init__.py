"""Finding and removing overlaid text."""

from schatten.vision.text.api import TextRemoval, remove_text

__all__ = ["TextRemoval", "remove_text"]
