"""Logs of messages on topics: ROS 1 and ROS 2 bags, MCAP, and ULog."""

from collections import Counter
from collections.abc import Iterator

from streamreach.errors import MessageError
from streamreach.formats.logs.datasets import reading
from streamreach.formats.logs.options import Job, LogOptions, Place
from streamreach.formats.logs.recorded import Received, Topics, Unreadable
from streamreach.formats.logs.ros import from_bag
from streamreach.formats.logs.ulogs import from_ulog
from streamreach.formats.messages.payloads import BAD, BARE
from streamreach.formats.signals.fields import RECEIVED, Fields, NoState
from streamreach.monitor.sample import Sample
from streamreach.monitor.sections import Signal

PATIENCE = 100  # unreadable messages with which a topic may begin, before the config is blamed


def messages_of(place: Place, options: LogOptions, head: bytes, topics: Topics) -> Iterator[Received]:
    """Yield the bag's messages in the order in which they were recorded."""
    if head.startswith(b"ULog"):
        with reading(place, "a ULog", "ulog"):
            yield from from_ulog(place, topics)
    else:
        with reading(place, "a ROS bag or MCAP", "ros"):
            yield from from_bag(place, options, topics)


def _fields(job: Job) -> Fields:
    """A signal is "topic:field" under [log.columns], or else where [stream.fields] has it live."""
    settings, specs = job.settings, dict(job.settings.stream.fields)
    for name in job.options.columns:
        (topic, _, path), column = job.wanted(name).rpartition(":"), job.column(name)
        specs[name] = Signal(topic=topic or None, field=path, scale=column.scale, offset=column.offset)
    for name in settings.plant.signals:
        if not any(
            isinstance(spec := specs.get(key), Signal) and spec.topic
            for key in (name, "x" if name in settings.plant.states else "u")
        ):
            raise job.fault(f'place {name} under [stream.fields], as {name} = {{ topic = "/odom", field = "pose.x" }}')
    fields = Fields(settings.model_copy(update={"stream": settings.stream.model_copy(update={"fields": specs})}))
    if len(fields.topics) > 1 and not settings.stream.in_parts:
        raise job.fault("the signals are on several topics; set a period and resample = true under [stream]")
    return fields


def _parts(job: Job, head: bytes, fields: Fields) -> Iterator[Sample]:
    """Under resample a message is timed by its stamp, as it is live. Otherwise it is only if `t` says so."""
    stream = job.settings.stream
    stamps = stream.resample or "t" in job.options.columns or "t" in stream.fields
    counts, bad, first = Counter[str](), Counter[str](), dict[str, tuple[str, int]]()
    fitting = set[str]()  # the topics on which some message had the fields
    for row, (topic, message, received, share) in enumerate(messages_of(job, job.options, head, fields.topics)):
        job.progress(share)
        counts[topic] += 1
        document = {BARE: message} | ({} if stream.resample else {RECEIVED if stamps else "t": received})
        try:
            if isinstance(message, Unreadable):
                raise MessageError(f"on {topic}: {message.cause}")
            part = fields.sample(document, row, topic)
            fitting.add(topic)
        except MessageError as error:
            bad[topic] += 1
            first.setdefault(topic, (str(error), row + 1))
            if isinstance(error, NoState) and error.unread:
                fitting.add(topic)
            if topic not in fitting and bad[topic] > PATIENCE:
                raise job.fault(*first[topic]) from None
            part = error.sample if isinstance(error, NoState) else Sample(None, row)
            if stream.resample:
                part = fields.sample({BARE: None, BAD: True}, row, topic)._replace(t=part.t)
        yield part._replace(born=received) if stream.resample else part
    for topic, (cause, row) in first.items():
        if topic not in fitting:
            raise job.fault(cause, row)
        job.note(f"{cause}. Of {counts[topic]:,} messages there, {bad[topic]:,} gave no value; each is a gap", row)


def read_bag(job: Job, head: bytes) -> Iterator[Sample]:
    parts = _parts(job, head, _fields(job))
    return job.joined(parts) if job.settings.stream.in_parts else parts
