"""The failure detector of one link."""

import math

TIMEOUT_S = 3.5  # Of silence, before a link is down: a heartbeat's gap, and time for a restart.
_LONGEST_TIMEOUT_S = 600.0
_SUSPICION_S = 1.25  # Of silence, before probing begins.
# Under loss, often enough for some to get through within the timeout. Else a few suffice.
_LOSSY_PROBE_S, _PROBE_S = 0.05, 0.45
DOWN_PROBE_S = 0.5


class Liveness:
    """A link is `up` while the neighbor keeps showing that it hears us, so a link that works in
    one direction only is down at both ends.

    Wherever it is an argument, `transfer_s` is how long the largest message may take. The link
    is silent for that long although all is well.
    """

    def __init__(self, now: float, cycle_s: float, transfer_s: float, scale: float) -> None:
        """On a time-varying graph, the link may not exist for up to `cycle_s`. `scale` multiplies
        the usual waits."""
        self.up, self._scale = True, scale
        self.heard_at = self.probed_at = -math.inf
        self._usual_timeout = self._timeout = scale * TIMEOUT_S + 2 * cycle_s
        self.renew(now, transfer_s)

    def renew(self, now: float, transfer_s: float) -> None:
        """Count the neighbor's silence from now."""
        self.suspect_at = now + self._scale * _SUSPICION_S + transfer_s / 2
        self.down_at = now + self._timeout + transfer_s

    def postpone(self, seconds: float, now: float, transfer_s: float) -> None:
        """Leave so long out of the neighbor's silence, or all of it if that is less."""
        suspect_at, down_at = self.suspect_at + seconds, self.down_at + seconds
        self.renew(now, transfer_s)
        self.suspect_at, self.down_at = min(self.suspect_at, suspect_at), min(self.down_at, down_at)

    def expect(self, now: float, seconds: float) -> None:
        """At the start: give a neighbor that has yet to be heard only so long."""
        self.suspect_at, self.down_at = now + seconds / 4, now + seconds

    def hear(self, hears_us: bool, now: float, transfer_s: float) -> bool:
        """Take note of a message. True if the link was down, and is now up."""
        was_up, is_first, self.heard_at = self.up, self.heard_at == -math.inf, now
        if was_up:
            if hears_us or is_first:  # One that has only just begun cannot have heard us yet.
                self.renew(now, transfer_s)
            return False
        if not hears_us:
            self.probed_at = -math.inf  # One reply will show whether it hears us now.
            return False
        if not is_first:
            # It was there after all. Without this, a slow or lossy link could flap for ever.
            self._timeout = min(2 * self._timeout, self._scale * _LONGEST_TIMEOUT_S)
        self.up = True
        self.renew(now, transfer_s)
        return True

    def hears(self, now: float, transfer_s: float) -> bool:
        """Whether we have lately heard the neighbor, as each message tells it."""
        return now - self.heard_at < self._timeout + transfer_s

    def probe_due(self, is_lossy: bool) -> float:
        pause = DOWN_PROBE_S if not self.up else _LOSSY_PROBE_S if is_lossy else _PROBE_S
        return max(self.suspect_at, self.probed_at + self._scale * pause)

    def expire(self, now: float) -> bool:
        """Mark the link down if its timeout has run out. True if that is news."""
        expired = self.up and now >= self.down_at
        self.up = self.up and not expired
        return expired

    def relax(self) -> None:
        """Forget the false alarms that have lengthened the timeout."""
        self._timeout = self._usual_timeout
