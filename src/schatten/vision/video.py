"""Pickled results name this module as their home."""

from schatten.vision.motion.api import VideoSeparation, separate_video

__all__ = ["VideoSeparation", "separate_video"]
