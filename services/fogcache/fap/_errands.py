"""What an F-AP does when the head wants an object fetched, or laid out anew."""

from contextlib import aclosing
from dataclasses import dataclass, replace

from fogcache._errors import FogError
from fogcache._wire import Entry, Errand, Event
from fogcache.fap._exchange import Exchange
from fogcache.fap._fetcher import Fetcher
from fogcache.fap._fills import Fill
from fogcache.fap._metrics import MOVED_BYTES
from fogcache.fap._reader import Copy, Reader
from fogcache.rules._routing import Router


@dataclass(slots=True)
class Errands:
    router: Router
    fetcher: Fetcher
    reader: Reader

    async def run(self, errand: Errand) -> None:
        """Return when the head is done with the object. No client's fields go to the origin."""
        host, slash, rest = errand.url.partition("/")
        if not (route := self.router.route(host, slash + rest)):
            return
        headers = [("user-agent", "fogcache"), ("sec-purpose", "prefetch")]
        headers += [("accept-encoding", errand.accept_encoding)] if errand.accept_encoding else []
        exchange = Exchange("GET", slash + rest, "1.1", headers, "unknown")
        exchange.route, exchange.url, exchange.user = route, route.host + exchange.target, ""
        if errand.version:
            entry = self.reader.replica.entry(errand.version)
            fill = await self._move(exchange, entry) if entry else None
        else:
            fill = self.fetcher.prefetch(exchange)
        if fill:
            await fill.ended.wait()

    async def _move(self, exchange: Exchange, entry: Entry) -> Fill | None:
        """Stage the same bytes as a new version. They serve clients while the pieces change."""
        fills, reporter = self.fetcher.fills, self.fetcher.reporter
        if not (body := self.fetcher.staging.open(entry.size)):
            return None
        try:
            async with aclosing(
                self.reader.gather(exchange, entry).stream(0, entry.size)
            ) as chunks:
                async for chunk in chunks:
                    await body.append(chunk)
        except BaseException as error:
            body.end()
            body.let_go()
            if not isinstance(error, FogError):
                raise
            reporter.add(Event(obsolete=[entry.version]))
            await reporter.settled()
            return None
        body.end()
        MOVED_BYTES.value += body.size
        fill, offer = Fill(exchange, entry.stamp), replace(entry, version=body.version, pieces=[])
        fill.copy, fill.status = Copy(offer, body), entry.status
        fill.answered.set()
        fills.add(fill)

        def finish() -> None:
            fills.remove(fill)
            body.let_go()

        reporter.add(Event(offer=offer, moved_from=entry.version), finish)
        return fill
