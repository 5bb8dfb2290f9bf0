"""The layer's classes have ROOT's names and titles, and read their arguments as C++ does."""

from collections.abc import Sequence
from typing import Any

from unsmear.histograms.root import is_null_pointer
from unsmear.roounfold.constants import UnsupportedError


class _LackingError(UnsupportedError, AttributeError):
    pass


class TNamed:
    """A TNamed has a name and a title, and refuses clearly the C++ members that it lacks."""

    _name, _title = "response", ""

    def __getattr__(self, name: str) -> Any:
        raise _LackingError(f"{type(self).__name__} has no {name} in unsmear.roounfold")

    def ClassName(self) -> str:
        """Return the class's name."""
        return type(self).__name__

    def Print(self, option: str = "") -> None:
        """Print the class, the name and the title, with any ``option``."""
        print(self.ClassName(), self._name, self._title)

    def Delete(self) -> None:
        """Do nothing, since Python frees what is not used."""

    def GetName(self) -> str:
        """Return the name, which `unsmear.pyroot` gives to the unfolded histogram."""
        return self._name

    def GetTitle(self) -> str:
        """Return the title."""
        return self._title

    def SetName(self, name: str) -> None:
        """Set the name."""
        self._name = str(name)

    def SetTitle(self, title: str) -> None:
        """Set the title."""
        self._title = str(title)

    def SetNameTitle(self, name: str | None = None, title: str | None = None) -> None:
        """Set the ``name`` and the ``title``, where they are given."""
        self._name, self._title = str(name or self._name), str(title or self._title)


def split_names(arguments: Sequence[Any]) -> tuple[list[Any], list[str]]:
    """Return the arguments that are not text, and the name and title among them."""
    names = [str(each) for each in arguments if is_text(each)]
    if len(names) > 2:
        raise UnsupportedError(f"a name and a title are expected, not {names}")
    return [each for each in arguments if not is_text(each)], names


def is_text(argument: Any) -> bool:
    return isinstance(argument, str) or type(argument).__name__ in ("TString", "string")


def is_null(argument: Any) -> bool:
    """Say whether an argument stands for C++'s null pointer.

    Those are None, 0, ROOT's nullptr, and what TFile.Get gives for a wrong name.
    """
    if hasattr(type(argument), "__cpp_name__"):
        return is_null_pointer(argument)
    return (
        argument is None
        or type(argument).__name__ == "nullptr_t"
        or (isinstance(argument, int) and argument == 0)
    )
