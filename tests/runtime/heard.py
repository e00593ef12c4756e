import asyncio


class Heard(list):
    """An inbox that keeps what a source delivers."""

    def deliver(self, topic, payload, retained=False):
        self.append((topic, payload, retained))

    def flush(self):
        return True

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.01)
