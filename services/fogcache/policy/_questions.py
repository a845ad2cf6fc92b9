"""What a learned policy asks the predictor, and what it hears back."""

from dataclasses import dataclass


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
    """Learn from `requests`, then score their keys and those in `rescore`."""

    requests: list[Request]
    rescore: list[str]
    held: int


@dataclass(slots=True)
class Answer:
    popularity: dict[str, float]
    users: int
