"""What a learned policy asks the predictor, and what it hears back."""

from dataclasses import dataclass, field


def url_of(key: str) -> str:
    """Each variant of a URL is a content of its own, named by the URL, a space and a digest."""
    return key.partition(" ")[0]


@dataclass(slots=True)
class Request:
    """One request for a cacheable content. `declared` is the origin's features header."""

    time: float
    user: str
    key: str
    size: int
    content_type: str = ""
    declared: str = ""


@dataclass(slots=True)
class Question:
    """Learn from `requests`, then score their keys and those in `rescore`.

    `folded` counts further requests, of which nothing else is known. `held` is the number cached.
    """

    requests: list[Request]
    rescore: list[str]
    held: int
    folded: dict[str, int] = field(default_factory=dict)


@dataclass(slots=True)
class Answer:
    popularity: dict[str, float]
    users: int
