"""Filling missing pixels."""

from schatten.vision.inpainting.api import inpaint

__all__ = ["inpaint"]
