"""A model is traced once whatever else it can reach, and what it reads is never stale."""

import dataclasses
import functools
import operator
import threading
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmjax
from lmjax.tracing import trace
from lmjax.tracing.sameness.watch import state_of

X = np.arange(1.0, 6.0)
BESIDE = {
    "a huge array": np.broadcast_to(1.0, 10**9),
    "a table": pd.DataFrame({"y": X}),
    "a lock": threading.Lock(),
    "a long list": list(range(10**5)),
}


class Experiment:
    def __init__(self, gain, y):
        self.gain, self.y = gain, y

    def model(self, x, a):
        return a * self.scaled(x)

    def scaled(self, x):
        return self.gain * x

    def save(self, path):
        np.save(path, self.y)


class Later(Experiment):
    def __call__(self, x, a):
        return super().model(x, a)


@dataclasses.dataclass(frozen=True)
class Frozen:
    gain: list
    y: object

    def __call__(self, x, a):
        return a * self.gain[0] * x


class Record(NamedTuple):
    gain: list
    y: object


def in_a_method(y):
    owner = Experiment(2.0, y)
    return owner.model, lambda: setattr(owner, "gain", 3.0)


def in_a_subclass(y):
    owner = Later(2.0, y)
    return owner, lambda: setattr(owner, "gain", 3.0)


def in_a_frozen_dataclass(y):
    owner = Frozen([2.0], y)
    return owner, lambda: owner.gain.insert(0, 3.0)


def in_a_named_tuple(y):
    record = Record([2.0], y)
    return lambda x, a: a * record.gain[0] * x, lambda: record.gain.insert(0, 3.0)


class CallableRecord(NamedTuple):
    gain: list
    y: object = None

    def __call__(record, x, a):
        return a * record.gain[0] * x


def in_a_method_of_a_named_tuple(y):
    record = CallableRecord([2.0], y)
    return record.__call__, lambda: record.gain.insert(0, 3.0)


def in_a_named_tuple_that_is_called(y):
    record = CallableRecord([2.0])
    return record, lambda: record.gain.insert(0, 3.0)


def in_the_keys_of_a_dict(y):
    scans = {2.0: y}
    return lambda x, a: sum(a * gain * x for gain in scans), lambda: scans.update({1.0: y})


def in_nested_dicts(y):
    scan = {"y": y, "settings": {"gain": 2.0, "y": y}}
    return lambda x, a: a * scan["settings"]["gain"] * x, lambda: scan["settings"].update(gain=3.0)


def in_a_namespace_that_is_passed_on(y):
    def gain_of(source):
        return source.gain

    scan = types.SimpleNamespace(gain=2.0, y=y)
    return lambda x, a: a * gain_of(scan) * x, lambda: setattr(scan, "gain", 3.0)


def in_a_keyword(y):
    scan = {"gain": 2.0, "y": y}
    model = functools.partial(lambda x, a, *, given: a * given["gain"] * x, given=scan)
    return model, lambda: scan.update(gain=3.0)


def in_a_nested_function(y):
    scan = [2.0, y]

    def model(x, a):
        return sum(term * scan[0] for term in [a * x])

    return model, lambda: scan.insert(0, 3.0)


HOLDERS = [value for name, value in list(globals().items()) if name.startswith("in_")]


@pytest.fixture
def traces(monkeypatch):
    """A list that gets an entry for each trace of one of the caller's functions."""
    made, make = [], trace._trace
    monkeypatch.setattr(trace, "_trace", lambda *given: made.append(0) or make(*given))
    return made


def slope(model):
    return lmjax.fit(model, X, 6 * X, [1], method=lmjax.Method(linear_solver="qr")).params["a"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_setting_beside_data_is_watched_and_the_data_are_not(holder, traces):
    for name, y in BESIDE.items():
        model, change = holder(y)
        assert_allclose(slope(model), 3)
        traces.clear()
        assert_allclose(slope(model), 3)
        assert not traces, name
        change()
        assert_allclose(slope(model), 2, err_msg=name)


def test_new_data_and_results_in_the_same_object_trace_nothing(traces):
    owner = Experiment(2.0, X)
    slope(owner.model)
    traces.clear()
    owner.y, owner.result, owner.name = 2 * X, slope(owner.model), "second"
    slope(owner.model)
    assert not traces


def test_a_large_table_that_is_read_is_traced_once_and_seen_to_its_last_element(traces):
    table = np.full(2_000_000, 2.0)

    def model(x, a):
        return a * table[-5:] * x

    slope(model)
    traces.clear()
    assert_allclose(slope(model), 3)
    assert not traces
    table[-5:] = 3.0
    assert_allclose(slope(model), 2)


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize("cache", [functools.cache, functools.lru_cache(4)])
def test_even_a_tiny_change_behind_a_cache_is_seen(cache, library):
    gains = cache(lambda plate: [2.0])

    def model(x, a):
        return a * library.abs(gains("a")[0] * x)

    assert_allclose(slope(model), 3)
    gains("a")[0] = 2 + 1e-10
    assert_allclose(slope(model), 6 / (2 + 1e-10), rtol=1e-13)


@dataclasses.dataclass(unsafe_hash=True)
class Key:
    gain: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Tree:
    gain: float


def matched(record):
    match record:
        case Key(found):
            return found


class Dynamic:
    def __getattr__(self, name):
        if name != "anything":
            raise AttributeError(name)
        return self.__dict__["gain"]


@pytest.mark.parametrize(
    ("record", "read"),
    [
        (Key(2.0), lambda record: dataclasses.astuple(record)[0]),
        (Key(2.0), lambda record: operator.attrgetter("gain")(record)),
        (Key(2.0), lambda record: sum(record.__dict__.values())),
        (Key(2.0), lambda record, other=Key(2.0): 2 if record == other else 3),  # noqa: B008
        (Key(2.0), lambda record, table={Key(2.0): 2}: table.get(record, 3)),  # noqa: B006, B008
        (Key(2.0), matched),
        (Tree(2.0), lambda record: jax.tree.leaves(record)[0]),
        (Dynamic(), lambda record: record.anything),
    ],
)
def test_a_field_that_is_read_without_its_name_is_watched(record, read):
    record.gain = 2.0
    before = state_of(lambda: read(record))
    record.gain = 3.0
    assert before is None or before != state_of(lambda: read(record))


@pytest.mark.parametrize(
    "source",
    [
        "box['a'] + sum(box.values())",
        "box['a'] + box[name]",
        "box[name if name else 'a']",
        "(box if name else {})['gain']",
        "(box or {'a': 0})['gain']",
        "box['a'] + dict(**box)['gain']",
        "box['a'] + (lambda same: same['gain'])(box)",
        "box['a'] + [box][0]['gain']",
        "[box['a'] + box[key] for key in [name]][0]",
        "sum(own[name] for own in (box,)) + box['a']",
    ],
)
@pytest.mark.parametrize("scope", ["global", "cell", "default"])
def test_a_container_that_is_also_used_whole_is_watched_whole(source, scope):
    box = {"a": 0.0, "gain": 2.0}
    text = {
        "global": f"lambda: {source}",
        "cell": f"(lambda box, name: lambda: {source})(box, name)",
        "default": f"lambda name=name, box=box: {source}",
    }[scope]
    read = eval(text, {"box": box, "name": "gain"})
    before = read(), state_of(read)
    box["gain"] = 3.0
    assert read() != before[0] and state_of(read) != before[1]


BY_A_CLASS = """
import enum

class Lender(type):
    lent = 2.0
    computed = property(lambda kind: box["gain"])
    def __getitem__(kind, name):
        return box[name]

class Borrower(metaclass=Lender):
    pass

class Heir(Borrower):
    own = 2.0

class Mode(enum.IntEnum):
    FAST = 1
    def gain(self):
        return box["gain"]

class Tagged(float):
    pass

box, mode, tagged = {"gain": 2.0}, Mode.FAST, Tagged(1)
mode.tag = tagged.tag = 2.0
"""


@pytest.mark.parametrize(
    "source",
    [
        "Borrower.lent",
        "Borrower.computed",
        "Borrower['gain']",
        "Borrower.__subclasses__()[0].own",
        "float('{0.own}'.format(Heir))",
        "mode.gain()",
        "Mode.FAST.tag",
        "tagged.tag",
    ],
)
def test_enums_metaclasses_and_subclasses_of_numbers_hide_nothing(source):
    scope = {"__name__": __name__}
    exec(BY_A_CLASS, scope)
    read = eval(f"lambda: {source}", scope)
    before = read(), state_of(read)
    assert before[1] == state_of(read) and (before[1] or "__subclasses__" in source)
    exec("box['gain'] = Lender.lent = Heir.own = mode.tag = tagged.tag = 3.0", scope)
    assert read() != before[0] and (before[1] is None or state_of(read) != before[1])


@pytest.mark.parametrize("place", ["params", "args"])
@pytest.mark.parametrize("hidden_in", ["a method", "a static field"])
def test_what_comes_with_a_pytree_is_watched(place, hidden_in, traces):
    of_the_class, static = Experiment(2.0, None), Experiment(1.0, None)

    @functools.partial(jax.tree_util.register_dataclass, data_fields=["x"], meta_fields=["owner"])
    @dataclasses.dataclass
    class Scaled:
        x: object
        owner: Experiment

        def __call__(self):
            return self.x * of_the_class.gain * self.owner.gain

    def answer():
        if place == "params":
            return lmjax.solve(lambda own: own() - 6, Scaled(1.0, static)).params.x
        return lmjax.solve(lambda a, own: a * own() - 6, 1.0, (Scaled(1.0, static),)).params

    assert_allclose(answer(), 3)
    traces.clear()
    assert_allclose(answer(), 3)
    assert not traces
    (of_the_class if hidden_in == "a method" else static).gain *= 1.5
    assert_allclose(answer(), 2)


@pytest.mark.parametrize("library", [np, jnp])
def test_a_method_of_x_is_watched(library):
    settings = {"gain": 2.0}

    class Axis(NamedTuple):
        values: object

        def scaled(self):
            return settings["gain"] * self.values

    def answer():
        return lmjax.fit(lambda x, a: a * library.abs(x.scaled()), Axis(X), 6 * X, [1]).params["a"]

    assert_allclose(answer(), 3)
    settings["gain"] = 3.0
    assert_allclose(answer(), 2)
