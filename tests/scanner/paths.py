"""A scan on a simulated clock: the real monitor and position, between made-up senders and hosts."""

import json
import math
import random
from bisect import bisect_left
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from blocklists.sets import AddressSet
from scanner.canaries import Canaries
from scanner.errors import PathLost
from scanner.matching.findings import Canary
from scanner.monitor import PathMonitor
from scanner.position import Position, is_at_end
from scanner.settings import ScanSettings
from scanner.targets.order import Order
from scanner.targets.stretches import Stretches

RATE = 1000  # steps a second


@dataclass
class Host:
    canary: Canary
    step: int
    leaves: float = math.inf
    pause: float = 0.0  # after an answer, it ignores us for this long
    answered: float = -math.inf
    as_canary: list = field(default_factory=list)


@dataclass
class World:
    """A sweep takes `seconds`. The path is down in each of the `outages`, and the kernel drops at `drops`."""

    seconds: float
    seed: int = 0
    outages: list = field(default_factory=list)  # in order
    drops: list = field(default_factory=list)
    loss: float = 0.0  # each way
    wait: float = 600.0
    interval: float = 1.0  # between canaries

    def __post_init__(self):
        self.chance, self.steps = random.Random(self.seed), int(self.seconds * RATE)
        self.hosts, self._taken, self.now, self.stored = {}, set(), 0.0, None
        self.settings = ScanSettings(
            AddressSet.of("::/96"), ports=(853,), probes=("initial",), seed=1, outage_wait=self.wait
        )
        self.order = Order(self.settings)
        self.rows = Counter()  # how often each host was reported
        self.holed = Stretches([(0, self.steps)])  # not yet swept over a working path
        self.invocations, self.sent, self.canary_probes = [], 0, 0

    def add(self, count, network=None, **traits):
        """Hosts in one /16, or each in its own."""
        added = []
        for step in self.chance.sample(range(self.steps), count):
            address = None
            while address is None or address in self.hosts or step in self._taken:
                first = self.chance.randrange(1 << 16) if network is None else network
                address = (first << 16 | self.chance.randrange(1 << 16)).to_bytes(4)
                step = (step + 1) % self.steps
            self._taken.add(step)
            self.hosts[address] = Host(Canary(address, 853, "initial"), step, **traits)
            added.append(self.hosts[address])
        return added

    def is_down(self):
        place = bisect_left(self.outages, (self.now, math.inf))
        return place > 0 and self.now < self.outages[place - 1][1]

    def answers(self, host):
        if self.is_down() or self.now >= host.leaves or self.now < host.answered + host.pause:
            return False
        host.answered = self.now
        return not self.loss or self.chance.random() < (1 - self.loss) ** 2

    @property
    def finished(self):
        return self.stored is not None and is_at_end(self.stored)

    @property
    def missing(self):
        return [host for address, host in self.hosts.items() if not self.rows[address]]

    def invoke(self, kill_after=math.inf, expected=()):
        """Runs the scan, or resumes it, until it ends, gives up or is killed."""
        self.invocations.append(invocation := Invocation(self, expected))
        with suppress(PathLost):
            invocation.run(self.now + kill_after)
        invocation.ended = self.now
        self.stored = json.loads(json.dumps(invocation.to_json()))
        return invocation


class Invocation:
    def __init__(self, world, expected):
        self.world, self.began, self.sweeps, self.held = world, world.now, [], 0.0
        stored, self.canaries = world.stored, Canaries(expected)
        self.position = Position.from_json(stored, world.order) if stored else Position(0, world.steps)
        for canary in self.position.canaries:
            self.canaries.note_reply(canary, self.position.probed_at)
        self.monitor = PathMonitor(world.settings, self.position, self.canaries, world.now)
        self.hosts = sorted(world.hosts.values(), key=lambda host: host.step)
        self.steps = [host.step for host in self.hosts]

    def to_json(self):
        self.position.forget(self.monitor.undecided_from, 1)
        self.position.canaries, self.position.probed_at = self.canaries.sure(0)
        return self.position.to_json(self.world.order, self.monitor.outages)

    def run(self, killed_at):
        while self.world.now < killed_at and (not self.sweeps or self.position.failed):
            self.position.forget(self.monitor.undecided_from, 1)
            self.sweeps.append(self.monitor.begin_sweep(self.world.now))
            self.sweep(self.sweeps[-1], killed_at)

    def sweep(self, stretches, killed_at, linger=False):
        world, monitor, earlier = self.world, self.monitor, set(self.position.reported)
        step = answered = (stretches.following(0) or (world.steps,))[0]
        progress, last_probe = deque(), world.now
        while world.now < killed_at:
            tick = self.tick()
            world.now = now = world.now + tick
            replied, left = [], round(tick * RATE)
            if monitor.holds(now):
                self.held, left = self.held + tick, 0
            while left and (stretch := stretches.following(step)):
                start, step = stretch[0], min(stretch[1], stretch[0] + left)
                left, last_probe, world.sent = left - (step - start), now, world.sent + step - start
                replied += self.send(start, step, dropped=any(now - tick < at <= now for at in world.drops))
            progress.append((now, step))
            monitor.note_sent(step, now)
            if any(now - tick < at <= now for at in world.drops):
                monitor.note_drop()
            for host in replied:
                monitor.note_reply(host.canary, now, host.step)
                world.rows[host.canary.address] += host.step not in earlier
            self.position.reported.update(host.step for host in replied)
            while progress and progress[0][0] <= now - world.settings.reply_time:
                answered = progress.popleft()[1]
            monitor.advance(now, answered)
            if canary := monitor.next_canary(now, world.interval):
                world.canary_probes += 1
                world.hosts[canary.address].as_canary.append(now)
                if world.answers(world.hosts[canary.address]):
                    monitor.note_reply(canary, now)
            cooled = now >= last_probe + world.settings.cooldown and not stretches.following(step)
            if cooled and not linger and monitor.may_end(now):
                monitor.end_sweep(now)
                return

    def tick(self):
        """Long sweeps skip from one canary to the next. No tick reaches across the edge of an outage."""
        world = self.world
        tick = 0.25 if world.seconds < 1000 else max(world.interval, 60 / max(len(self.canaries.hosts), 1))
        tick = min(tick, 1) if self.monitor.pauses else tick
        place = bisect_left(world.outages, (world.now, math.inf))
        edges = [
            edge - 1e-6 - world.now for span in world.outages[max(place - 1, 0) : place + 1] for edge in span
        ]
        return min([tick, *(edge for edge in edges if edge > 1e-7)])

    def send(self, start, stop, dropped):
        if dropped:
            return []
        if not self.world.is_down():
            self.world.holed.mark(start, stop, False)
        hosts = self.hosts[bisect_left(self.steps, start) : bisect_left(self.steps, stop)]
        return list(filter(self.world.answers, hosts))


def flapping(start, stop, up, down):
    return [
        (start + up + n * (up + down), start + (n + 1) * (up + down))
        for n in range(int((stop - start) / (up + down)))
    ]


def closest_canary_probes(world):
    gaps = (b - a for host in world.hosts.values() for a, b in pairwise(host.as_canary))
    return min(gaps, default=math.inf)
