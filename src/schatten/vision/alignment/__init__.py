"""Aligning a batch of images."""

from schatten.vision.alignment.api import Alignment, AlignmentWarning, align

__all__ = ["Alignment", "AlignmentWarning", "align"]
