import asyncio

from streamreach import load_config
from streamreach.formats.signals.fields import Fields
from streamreach.runtime import dispatch
from streamreach.runtime.plants import QUEUE, Kind, Plants
from tests.support.clients import payload
from tests.support.plants import cart, misses, samples


def dispatcher():
    config = load_config(cart())
    made, forecasts = (
        dispatch.Dispatcher(Plants("fleet", [Kind("*", config.design(), Fields(config))], 3, sole=False)),
        [],
    )
    made.observers.append(forecasts.append)
    return made, forecasts


def test_a_flood_fills_only_its_own_queue_and_the_others_are_answered_in_the_first_round(monkeypatch):
    monkeypatch.setattr(dispatch, "SLICE", 1e-4)
    (under_test, forecasts), rows = dispatcher(), samples(QUEUE + 500)
    for row in rows:
        under_test.take("streamreach/loud/samples", payload(row))
    under_test.take("streamreach/quiet/samples", payload(rows[0]))
    assert len(under_test.plants["loud"].queue) == QUEUE and under_test.counts["dropped"] == 500
    under_test.flush()
    assert forecasts[-1].plant == "quiet" and under_test.plants["loud"].queue
    while under_test.plants["loud"].queue:
        under_test.flush()
    assert (forecasts[-1].k, forecasts[-1].status) == (QUEUE + 499, "ok") and not misses(forecasts, rows)


def test_a_backlog_that_comes_one_message_a_round_is_not_answered_one_by_one():
    under_test, forecasts = dispatcher()

    async def feed():
        for row in samples(1000):
            under_test.deliver("streamreach/a/samples", payload(row))
            await asyncio.sleep(0)
        while not forecasts or forecasts[-1].k != 999:
            await asyncio.sleep(0)

    asyncio.run(asyncio.wait_for(feed(), 100))
    assert len(forecasts) < 200 and under_test.plants["a"].engine.counts["transitions"] == 999


def test_a_backlog_is_answered_in_full_only_if_that_fits_in_a_slice(monkeypatch):
    monkeypatch.setattr(dispatch, "SLICE", 1000.0)
    (under_test, forecasts), rows = dispatcher(), samples(20)
    for burst in (rows[:10], rows[10:]):
        for row in burst:
            under_test.take("streamreach/a/samples", payload(row))
        under_test.plants["a"].answer_seconds = 101.0 if forecasts else 99.0
        under_test.flush()
    assert [(forecast.k, forecast.skipped) for forecast in forecasts] == [*((k, 0) for k in range(10)), (19, 9)]


def test_bad_messages_take_no_place_in_the_fleet():
    under_test, _ = dispatcher()
    for at in range(10):
        under_test.take(f"streamreach/{at}/samples", payload({"k": 0, "x": [1]}))
    under_test.take(None, payload(samples(1)[0]))
    assert not under_test.plants and under_test.counts == {"malformed": 10, "refused": 1}
