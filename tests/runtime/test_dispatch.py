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
    (own, forecasts), rows = dispatcher(), samples(QUEUE + 500)
    for row in rows:
        own.take("streamreach/loud/samples", payload(row))
    own.take("streamreach/quiet/samples", payload(rows[0]))
    assert len(own.plants["loud"].queue) == QUEUE and own.counts["dropped"] == 500
    own.flush()
    assert forecasts[-1].plant == "quiet" and own.plants["loud"].queue
    while own.plants["loud"].queue:
        own.flush()
    assert (forecasts[-1].k, forecasts[-1].status) == (QUEUE + 499, "ok") and not misses(forecasts, rows)


def test_a_backlog_that_comes_one_message_a_round_is_not_answered_one_by_one():
    own, forecasts = dispatcher()

    async def feed():
        for row in samples(1000):
            own.deliver("streamreach/a/samples", payload(row))
            await asyncio.sleep(0)
        while not forecasts or forecasts[-1].k != 999:
            await asyncio.sleep(0)

    asyncio.run(asyncio.wait_for(feed(), 100))
    assert len(forecasts) < 200 and own.plants["a"].engine.counts["transitions"] == 999


def test_a_backlog_is_answered_in_full_only_if_that_fits_in_a_slice(monkeypatch):
    monkeypatch.setattr(dispatch, "SLICE", 1000.0)
    (own, forecasts), rows = dispatcher(), samples(20)
    for burst in (rows[:10], rows[10:]):
        for row in burst:
            own.take("streamreach/a/samples", payload(row))
        own.plants["a"].answer_seconds = 101.0 if forecasts else 99.0
        own.flush()
    assert [(forecast.k, forecast.skipped) for forecast in forecasts] == [*((k, 0) for k in range(10)), (19, 9)]


def test_bad_messages_take_no_place_in_the_fleet():
    own, _ = dispatcher()
    for at in range(10):
        own.take(f"streamreach/{at}/samples", payload({"k": 0, "x": [1]}))
    own.take(None, payload(samples(1)[0]))
    assert not own.plants and own.counts == {"malformed": 10, "refused": 1}
