"""Which F-APs can serve a user directly: the reach by which the papers count a hit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Coverage:
    """`mapped` gives the F-APs that cover each user. Others are covered by the F-AP they ask.

    With `everywhere`, every F-AP covers every user.
    """

    mapped: Mapping[str, Collection[str]]
    everywhere: bool = False

    def covering(self, user: str, fap: str, faps: Collection[str]) -> list[str]:
        """Those of `faps` that cover a user who asks at `fap`."""
        near = faps if self.everywhere else self.mapped.get(user, (fap,))
        return [each for each in faps if each in near]
