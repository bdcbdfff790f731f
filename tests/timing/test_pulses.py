"""Matching and fitting, against simulated clocks whose true map is known."""

import numpy as np
import pytest

from xdims.errors import UsageError, XdimsWarning
from xdims.timing.pulses import match

FRAME = 1 / 30
REGULAR = np.arange(1.0, 121)


def irregular(count=600, seed=0, low=0.5, high=1.5):
    return np.cumsum(np.random.default_rng(seed).uniform(low, high, count))


def own(times):
    """A clock that started 12.3 s later, and loses 80 ppm."""
    return (times - 12.3) / (1 + 80e-6)


def sampled(times, step):
    return np.round(times / step) * step


def error(found, times, clock=own):
    return np.abs(found.clock_map(clock(times)) - times).max()


def test_80_ppm_within_a_tenth_of_a_millisecond():
    sent = irregular()
    a = np.delete(sampled(own(sent), 1e-3), [0, 1, 3, 77, 300, 301, 599])
    b = np.delete(sampled(sent, 1 / 30000), [2, 5, 150, 420, 598])
    found = match(a, b)
    assert error(found, sent) < 1e-4
    assert found.clock_map.rate - 1 == pytest.approx(80e-6, abs=0.3e-6)
    assert found.clock_map.is_linear
    assert len(found.residuals) == 588


@pytest.mark.parametrize("lost", [0, 1, 2, 1800])
def test_one_lost_pulse_shifts_no_others(lost):
    sent = irregular(3600)
    assert error(match(np.delete(own(sent), lost), sent), sent) < 1e-9


@pytest.mark.parametrize("seed", range(30))
def test_any_losses_extras_overlap_jitter_and_drift(seed):
    rng = np.random.default_rng(seed)
    sent = irregular(rng.integers(200, 1500), seed) * rng.choice([1, 5])
    shift, rate = rng.uniform(-1e4, 1e4), 1 + rng.uniform(-5e-4, 5e-4)
    jitter = rng.choice([1e-5, 1e-3, FRAME])

    def spoiled(train):
        train = train[rng.random(len(train)) > rng.uniform(0, 0.2)]
        extra = rng.uniform(train[0], train[-1], rng.integers(len(train) // 20))
        return np.sort(np.r_[train, extra, train[rng.random(len(train)) < 0.1] + 0.002])

    late, early = rng.integers(1, len(sent) // 3, 2)
    seen = sent * rate + shift + rng.uniform(-0.5, 0.5, len(sent)) * jitter
    found = match(spoiled(seen[late:]), spoiled(sent[:-early]))
    assert found.clock_map.is_linear
    assert error(found, sent[late:-early], lambda t: t * rate + shift) < jitter / 3


def test_every_pulse_may_bounce():
    sent = irregular(100)
    bounced = np.sort(np.concatenate([own(sent) + lag for lag in (0, 0.001, 0.003)]))
    assert error(match(bounced, sent), sent) < 1e-9


def test_a_long_silence_is_no_jump():
    sent = irregular(2000)
    found = match(sampled(own(sent), FRAME), np.delete(sent, slice(100, 1900)))
    assert len(found.residuals) == 200
    assert error(found, sent) < 0.003


def test_clocks_that_count_from_1970():
    sent = irregular()
    assert error(match(own(sent) + 1.7e9, sent), sent, lambda t: own(t) + 1.7e9) < 1e-6


class TestRegular:
    def test_equal_numbers_pair_in_order(self):
        assert error(match(own(REGULAR), REGULAR), REGULAR) < 1e-9

    def test_equal_numbers_with_different_holes(self):
        found = match(np.delete(own(REGULAR), 20), np.delete(REGULAR, 90))
        assert error(found, REGULAR) < 1e-9

    @pytest.mark.parametrize("step", [1e-9, 1 / 29.97])
    @pytest.mark.parametrize(
        ("lost", "lost_too"), [([0, 1, 2], []), ([0, 40, 41], [70]), ([0], [70])]
    )
    def test_others_need_the_offset(self, lost, lost_too, step):
        a, b = np.delete(sampled(own(REGULAR), step), lost), np.delete(REGULAR, lost_too)
        with pytest.raises(UsageError, match=r"ambiguous.*offset="):
            match(a, b)
        assert error(match(a, b, 12.5), REGULAR) < 0.005

    def test_the_offset_wins_over_the_order(self):
        assert error(match(own(REGULAR[3:]), REGULAR[:-3], 12.1), REGULAR) < 1e-9

    @pytest.mark.parametrize("offset", [12.8, 5000])
    def test_an_offset_that_settles_nothing(self, offset):
        with pytest.raises(UsageError, match="settles no one pairing"):
            match(own(REGULAR[3:]), REGULAR, offset)

    def test_drift_of_more_than_a_period(self):
        sent = np.arange(20000.0)
        assert error(match(own(sent[2:]), sent, 12.2), sent) < 1e-9

    def test_slipping_across_frames_is_no_jump_and_no_curve(self):
        sent = np.arange(3000.0)
        found = match(sampled(own(sent), FRAME), sent)
        assert found.clock_map.is_linear
        assert error(found, sent) < 0.003

    @pytest.mark.parametrize(
        "sent",
        [
            np.cumsum(np.resize([0.6, 1.1, 1.7], 90)),
            np.cumsum(np.resize(np.diff(irregular(31)), 90)),
            irregular(90, low=0.998, high=1.002),
        ],
        ids=["short pattern", "long pattern", "nearly regular"],
    )
    def test_repeating_trains_are_ambiguous(self, sent):
        a = own(sent[4:]) + np.random.default_rng(1).uniform(-0.5, 0.5, 86) * FRAME
        with pytest.raises(UsageError, match="ambiguous"):
            match(a, sent)
        assert error(match(a, sent, 12.4), sent) < 0.01

    def test_nearly_regular_pulses_on_sharp_clocks_pair_by_spacing(self):
        sent = irregular(200, low=0.98, high=1.02)
        assert error(match(own(sent[3:]), sent[:-3]), sent) < 1e-9


class TestRefusals:
    def test_too_few(self):
        sent = irregular(50)
        with pytest.raises(UsageError, match="ambiguous"):
            match(own(sent[7:9]), sent)

    @pytest.mark.parametrize("seed", range(1, 6))
    @pytest.mark.parametrize("count", [80, 100])
    def test_unrelated_trains(self, seed, count):
        with pytest.raises(UsageError, match="do not match"):
            match(irregular(100), irregular(count, seed))

    @pytest.mark.parametrize("sent", [irregular(100), REGULAR])
    def test_a_wrong_unit(self, sent):
        with pytest.raises(UsageError, match=r"steps of pulses .* as if in ms"):
            match(own(sent) * 1000, sent)
        with pytest.raises(UsageError, match=r"steps of reference .* frames or samples"):
            match(own(sent), sent * 30)

    def test_a_clock_that_was_set_back(self):
        sent = irregular()
        with pytest.raises(UsageError, match="jumped back"):
            match(np.sort(own(sent) - 60.4 * (sent > 450)), sent)

    def test_one_pulse_gives_no_drift(self):
        with pytest.warns(XdimsWarning, match="no drift"):
            assert match(np.array([2.0]), np.array([5.0])).clock_map(np.array(10.0)) == 13

    def test_pulses_that_stop_matching(self):
        sent = irregular(200)
        a = np.r_[own(sent[:150]), own(sent[149]) + irregular(50, 1)]
        with pytest.warns(XdimsWarning, match="both trains have more"):
            match(a, sent)


class TestFit:
    @pytest.mark.parametrize(
        ("size", "step"), [(0.2, 1e-5), (0.002, 1e-5), (0.2, FRAME), (FRAME, FRAME), (-30, FRAME)]
    )
    def test_a_jump_is_reported_and_each_side_is_right(self, size, step):
        sent = irregular()

        def clock(times):
            return own(times) - size * (times > sent[250] + 0.25)

        with pytest.warns(XdimsWarning, match="A clock jumped"):
            found = match(sampled(clock(sent), step), sent)
        ((before, _, measured),) = found.clock_map.jumps
        assert before == pytest.approx(own(sent[250]), abs=5 if size == step else 0.02)
        assert measured == pytest.approx(size, rel=1e-4, abs=step / 5)
        assert error(found, np.r_[sent[:245], sent[256:]], clock) < step / 5
        assert (np.diff(found.clock_map(np.arange(-50, 700, 0.01))) > 0).all()

    def test_a_jump_in_regular_pulses(self):
        with pytest.warns(XdimsWarning, match=r"\+0\.2 s between 47\.69\d* and 48\.49"):
            match(own(REGULAR) - 0.2 * (REGULAR > 60), REGULAR)

    @pytest.mark.parametrize(("step", "within"), [(1e-4, 5e-5), (FRAME, 0.004)])
    def test_wandering_drift_is_followed_and_jitter_is_not(self, step, within):
        sent = irregular(3600)

        def clock(times):
            return own(times) + 0.02 * np.sin(times / 400)

        found = match(sampled(clock(sent), step), sent)
        assert error(found, sent, clock) < within
        steps = np.diff(found.clock_map(np.arange(-100, 3700, FRAME)))
        assert np.abs(steps / FRAME - 1).max() < 3e-4
        beyond = np.diff(found.clock_map(np.array([4000.0, 5000.0])))
        assert beyond == pytest.approx(1000 * found.clock_map.rate)

    def test_frames_give_a_line_that_extrapolates(self):
        sent = irregular()
        found = match(sampled(own(sent), FRAME), sent)
        assert found.clock_map.is_linear
        assert error(found, np.array([-60, sent[-1] + 60])) < 0.003
