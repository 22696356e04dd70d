from fognode.routing.sampling import SAMPLES_PER_SECOND, Sampling


def test_a_surge_is_thinned_before_the_next_reading_and_steady_traffic_is_not():
    sampling, due, reported = Sampling(), 0.0, 0
    for _ in range(30_000):
        if (due := due + sampling.share) >= 1:
            due, reported = due - 1, reported + 1
            sampling.add()
    assert reported < 5 * SAMPLES_PER_SECOND
    sampling.read(SAMPLES_PER_SECOND)
    assert sampling.share < 1
    sampling.read(SAMPLES_PER_SECOND)
    assert not any(sampling.add() for _ in range(SAMPLES_PER_SECOND))
    assert sampling.share == 1


def test_a_lull_keeps_the_share_and_any_request_renews_it():
    sampling = Sampling()
    sampling.read(64 * SAMPLES_PER_SECOND)
    sampling.read(0)
    assert sampling.share == 1 / 64
    sampling.read(1)
    assert sampling.share == 1
