"""What acknowledgements rest on: which packets have come, and how long a reply takes."""

WINDOW = 32  # Packets, back from the highest, that an acknowledgement speaks of.
_ALL = 2**WINDOW - 1
_FIRST_ROUND_TRIP_S = 0.025  # Assumed until one has been measured.
_GRAIN_S = 0.002  # Of timers.


class Receipts:
    """The packets that have come from one life of a neighbor. Bit k of `bits` is set if packet
    `highest - k` has. Numbers below 1 are set, so that they show no loss."""

    __slots__ = ("_latest", "bits", "clock_gap", "highest")

    def __init__(self) -> None:
        self.highest, self.bits = 0, _ALL
        self.clock_gap = 0.0  # The stamp of the highest packet, less the time when it came.
        self._latest: dict[int, int] = {}

    def is_news(self, packet: int, slot: int) -> bool:
        """Whether the packet is later than any that was taken in its slot."""
        return packet > self._latest.get(slot, 0)

    def take(self, packet: int, slot: int, clock_gap: float) -> bool:
        """True if it shows that an earlier packet was lost, or overtaken."""
        if packet > self._latest.get(slot, 0):
            self._latest[slot] = packet
        highest, ahead = self.highest, packet - self.highest
        if ahead > 0:
            self.bits = (self.bits << ahead | 1) & _ALL if ahead < WINDOW else 1
            self.highest, self.clock_gap = packet, clock_gap
        elif ahead > -WINDOW:
            self.bits |= 1 << -ahead
        return ahead > 1 and highest > 0


def covers(ack: int, bits: int, packet: int) -> bool:
    """Whether a neighbor's `highest` and `bits` show that it has had the packet."""
    return 0 <= ack - packet < WINDOW and bits >> (ack - packet) & 1 == 1


class RoundTrip:
    """A smoothed round trip, as TCP keeps it. A prompt reply nearly always comes in `reply_s`."""

    __slots__ = ("_scatter", "is_measured", "reply_s", "seconds")

    def __init__(self, scale: float) -> None:
        """`scale` multiplies the first guess."""
        self.seconds, self._scatter, self.is_measured = scale * _FIRST_ROUND_TRIP_S, 0.0, False
        self.reply_s = _GRAIN_S + 1.5 * self.seconds

    def take(self, seconds: float) -> None:
        mean, scatter = self.seconds, self._scatter
        # A repeat too many costs less than a long wait, so a slow spell is forgotten at once.
        if not self.is_measured or seconds < mean / 4:
            mean, scatter, self.is_measured = seconds, seconds / 2, True
        self._scatter = scatter = scatter + (abs(seconds - mean) - scatter) / 4
        self.seconds = mean = mean + (seconds - mean) / 8
        self.reply_s = _GRAIN_S + mean + (3 * scatter if 6 * scatter > mean else mean / 2)
