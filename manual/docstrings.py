"""How the site reads the docstrings: an extension of Griffe, the parser under mkdocstrings."""

import re

from griffe import Class, Extension, Object

_PARAMETERS = re.compile(r"^Parameters\n-+\n.*?(?=\n\n|\Z)", re.M | re.S)
_SHARED_ENTRY = re.compile(r"^(\w+(?:, \w+)+)(.*(?:\n +.*)*)", re.M)
_CHOICES = re.compile(r" : \{(.*?)\}")


def _one_each(entry: re.Match[str]) -> str:
    return "\n".join(name + entry[2] for name in entry[1].split(", "))


def _spelt_out(section: re.Match[str]) -> str:
    """Griffe gives all of `mu, rho` the first one's default, and reads `{"1/2"}` as a division."""
    return _CHOICES.sub(r" : one of \1", _SHARED_ENTRY.sub(_one_each, section[0]))


class Tidy(Extension):
    def on_instance(self, *, obj: Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _PARAMETERS.sub(_spelt_out, obj.docstring.value)

    def on_class(self, *, cls: Class, **_: object) -> None:
        """A class that documents no parameters is a result, which users do not construct."""
        if cls.docstring and not _PARAMETERS.search(cls.docstring.value):
            cls.members.pop("__init__", None)
