"""Moving objects, alignment, inpainting and text removal. These need the extra `vision`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from schatten.errors import import_extra
from schatten.system.undisturbed import undisturbed

if TYPE_CHECKING:
    from schatten.vision.alignment.api import Alignment, align
    from schatten.vision.inpainting.api import inpaint
    from schatten.vision.motion.api import VideoSeparation, separate_video
    from schatten.vision.text.api import TextRemoval, remove_text

__all__ = [
    "Alignment",
    "TextRemoval",
    "VideoSeparation",
    "align",
    "inpaint",
    "remove_text",
    "separate_video",
]

_HOMES = {
    "Alignment": "alignment",
    "align": "alignment",
    "inpaint": "inpainting",
    "TextRemoval": "text",
    "remove_text": "text",
    "VideoSeparation": "motion.api",
    "separate_video": "motion.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with undisturbed():
        import_extra("cv2", "vision", f"{__name__}.{name}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
