import colour_tracking
import fastslam
import localisation
import manoeuvring_target
import pytest


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    assert (tmp_path / "picture.png").stat().st_size


@pytest.mark.slow
def test_rao_blackwellised_filters_beat_the_plain_one_on_the_manoeuvring_target(picture):
    figures = manoeuvring_target.main(picture, num_particles=500, steps=30, tracks=6)
    plain = figures.pop("plain")
    assert len(figures) == 3
    for found in figures.values():
        # The squared error is the exact filter's plus the gap, and only the gap can be lowered.
        assert (found["gap"] < plain["gap"] / 4).all()
        assert found["error"].mean().sqrt() < 35 / 2  # A reading is off by 35.


def test_fastslam_finds_the_path_and_fifty_landmarks(picture):
    figures = fastslam.main(picture, num_particles=100, steps=70, landmarks=50)
    # One sighting from a known pose is off by 0.4·√2.
    assert figures["map"] < 0.56
    assert figures["path"] < min(0.56, figures["dead reckoning"])


def test_localisation_keeps_both_ends_of_the_corridor_until_it_sees_the_room(picture):
    figures = localisation.main(picture, num_particles=50_000, steps=32)
    truth, twin = figures["truth"], figures["twin"]
    assert truth[8] > 0.15 and twin[8] > 0.15 and truth[8] + twin[8] > 0.9
    assert truth[-1] > 0.95 and twin[-1] < 1e-3 and figures["error"][-1] < 0.5


def test_colour_tracking_holds_the_target_through_clutter(picture):
    figures = colour_tracking.main(picture, num_particles=1000, steps=60)
    error, searching = (figures[name].square().mean().sqrt() for name in ("filter", "search"))
    assert error < min(colour_tracking.HALF, searching / 2)
    assert figures["filter"][-10:].median() < 2
