import math
import random

import numpy as np
import pytest

from fogcache.policy._audience import MAX_HISTORY, Audience, Profile
from fogcache.policy._features import DIMENSION, SEEN, parse_features, url_features, vectorise
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._lessons import Lesson
from fogcache.policy._monitor import MAX_SAMPLES, LossMonitor
from fogcache.policy._predictor import PrintedPredictor, RepairedPredictor, Tuning
from fogcache.policy._questions import Question, Request


def ask(predictor, user, key, time=0.0, declared="", profiles=None, catalogue=None):
    question = Question([Request(time, user, key, 100, "text/html", declared)], [], 0)
    return predictor.answer(question, profiles or {}, catalogue or {})


def test_printed_popularity_is_equation_5_with_zero_for_those_who_have_asked():
    generator = np.random.default_rng(0)
    profiles = {name: Profile(generator.normal(size=DIMENSION)) for name in "abcd"}
    predictor = PrintedPredictor(Tuning())
    for name in "abc":
        ask(predictor, name, "/seen" if name == "b" else "/other", 0, "x, y", profiles)
    answer = ask(predictor, "d", "/seen", 0, "x, y", profiles).answer

    x = vectorise({"x": 1, "y": 1})
    expected = sum(1 / (1 + math.exp(-profiles[name].weights @ x)) for name in "acd") / 4
    assert (answer.popularity["/seen"], answer.users) == (pytest.approx(expected, rel=1e-5), 4)


def test_the_monitor_uses_the_mean_loss_and_needs_enough_samples():
    monitor, vector = LossMonitor(), vectorise({})
    monitor.add(Lesson([vector] * 5, loss=5.0))
    assert not monitor.is_due(0.2, 10)
    for _ in range(4):
        monitor.add(Lesson([vector] * 5, loss=0.0))
    assert monitor.is_due(0.2, 10)
    assert not monitor.is_due(0.21, 10)
    assert monitor.release().labels.tolist() == [1, 0, 0, 0, 0] * 5
    assert not monitor.is_due(0, 1)
    for _ in range(500):
        monitor.add(Lesson([vector] * 5))
    assert monitor.samples == MAX_SAMPLES


@pytest.mark.parametrize("kind", [PrintedPredictor, RepairedPredictor])
def test_a_user_has_at_most_one_job_in_flight(kind):
    predictor = kind(Tuning(min_samples=10))
    for number in range(200):
        ask(predictor, f"other-{number}", f"/{number}")

    def jobs(numbers):
        return sum(len(ask(predictor, "u", f"/{number}").jobs) for number in numbers)

    assert jobs(range(20)) == 1
    predictor.trained("u", np.zeros(DIMENSION))
    assert jobs([20]) == 1


def test_no_job_starts_below_the_threshold():
    predictor = RepairedPredictor(Tuning(loss_threshold=5))
    assert not any(ask(predictor, "u", f"/{number % 30}").jobs for number in range(300))


def test_users_learn_their_own_tastes():
    predictor, chooser = RepairedPredictor(Tuning()), random.Random(1)
    models = {"comedy": Ftrl(), "horror": Ftrl()}
    for _ in range(2000):
        genre = chooser.choice(list(models))
        outcome = ask(predictor, genre, f"/{genre}/{chooser.randrange(2000)}", declared=genre)
        for name, samples in outcome.jobs.items():
            models[name].train(samples)
    lean = vectorise({"comedy": 1}) - vectorise({"horror": 1})
    assert models["comedy"].weights() @ lean > 0 > models["horror"].weights() @ lean


@pytest.mark.parametrize(("repeats", "sign"), [(False, -1), (True, 1)])
def test_whether_users_ask_twice_is_learned_from_the_traffic(repeats, sign):
    predictor, chooser = RepairedPredictor(Tuning()), random.Random(2)
    lists = [chooser.sample(range(100), 50) for _ in range(40)]
    for turn in range(50):
        for user, keys in enumerate(lists):
            ask(predictor, str(user), f"/{keys[turn % 5 if repeats else turn]}")
    assert sign * predictor.regional.weights[SEEN] > 1.5


def test_a_silent_user_leaves_after_the_time_that_is_set():
    predictor = RepairedPredictor(Tuning(presence=100))
    ask(predictor, "early", "/a", time=0)
    assert not ask(predictor, "u", "/b", time=100).departed
    [user] = ask(predictor, "u", "/b", time=101).departed
    assert (user.name, list(user.history)) == ("early", ["/a"])


@pytest.mark.parametrize(("gap", "presence"), [(0.01, 1800), (3600, 4999 * 3600)])
def test_unless_it_is_set_presence_suits_the_traffic(gap, presence):
    predictor = PrintedPredictor(Tuning())
    requests = [Request(number * gap, "u", "/a", 1) for number in range(6000)]
    predictor.answer(Question(requests, [], 0), {}, {})
    assert predictor.presence == presence


def test_one_device_counts_for_a_bounded_number_of_users():
    def demand(weight):
        predictor = RepairedPredictor(Tuning())
        ask(predictor, "asker", "/a", declared="x")
        predictor.sight("device", 0, {"device": Profile(np.full(DIMENSION, weight))})
        return predictor.popularity(["/a"])["/a"] * 3  # the asker, the device and a newcomer

    ordinary = demand(0) / 3
    assert 5 * ordinary < demand(100) - 2 * ordinary <= math.e**2 * ordinary


def test_folded_hits_raise_the_count():
    predictor = RepairedPredictor(Tuning())
    ask(predictor, "u", "/a")
    predictor.answer(Question([], [], 0, {"/a": 99, "/unknown": 5}), {}, {})
    assert predictor.library.count(predictor.library.get("/a")) == pytest.approx(100, abs=0.1)


def test_memory_is_bounded_under_a_flood_of_names():
    predictor = RepairedPredictor(Tuning(max_users=10, max_contents=20))
    for number in range(300):
        ask(predictor, str(number), f"/{number // 2}")
    assert (len(predictor.audience), len(predictor.library)) == (10, 20)
    assert {predictor.library.draw().key for _ in range(500)} == {f"/{n}" for n in range(130, 150)}
    assert predictor.popularity(["/0"]) == {"/0": 0.0}

    audience = Audience()
    user = audience.join("u", Profile(history=[str(n) for n in range(MAX_HISTORY + 50)]))
    assert audience.remembered == MAX_HISTORY
    audience.leave(user)
    assert audience.remembered == 0


def test_a_departure_leaves_the_other_users_their_weights():
    audience = Audience()
    users = [audience.join(str(n), Profile(np.full(DIMENSION, n))) for n in range(100)]
    for user in users[::3]:
        audience.leave(user)
    assert all(audience.weights(user)[0] == int(user.name) for user in audience)


def test_features_come_from_the_catalogue_then_the_header_then_the_url():
    predictor, catalogue = RepairedPredictor(Tuning()), {"/a": {"listed": 1.0}}
    for key, declared in (("/a", "said"), ("/b", "said"), ("/c", "")):
        ask(predictor, "u", key, declared=declared, catalogue=catalogue)
    features = [predictor.library.get(key).features for key in ("/a", "/b", "/c")]
    assert features == [{"listed": 1}, {"said": 1}, url_features("/c", "text/html", 100)]
    ask(predictor, "u", "/c", declared="now said")
    assert predictor.library.get("/c").features == {"now said": 1}


def test_feature_syntax():
    assert parse_features(" a|b , rating=0.8, year=1995,,x=nan, 0.5") == {
        "a": 1,
        "b": 1,
        "rating": 0.8,
        "year=1995": 1,
        "x=nan": 1,
        "0.5": 1,
    }
    assert list(url_features("/tv/s1/e1.mp4?t=/3", "video/mp4; x", 2**20)) == [
        "folder:/tv",
        "folder:/tv/s1",
        "extension:mp4",
        "type:video/mp4",
        "size:10",
    ]
