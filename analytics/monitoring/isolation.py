"""Fault isolation: which sensor is biased or noisy, by the centralised filter's innovations.

Faults are taken one at a time, the likeliest first, and its readings are set aside before the next is sought. So a
sensor is not accused of what another's fault explains.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from reobserve.analytics.arrays import BoolArray, FloatArray, indices
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.findings import BIASED, NOISY, Episode
from reobserve.analytics.monitoring.glr import WIDTHS, Pulses, Scan, windows
from reobserve.analytics.monitoring.innovations import Update, filtered
from reobserve.analytics.monitoring.propagation import Forcing, Propagator
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.monitoring.signals import FALSE_ALARM, FEWEST, ROUGH_OVER, jumps, resumptions, roughness
from reobserve.analytics.numerics.plant import Plant

# With no fitted limits: the least bias, in deviations of the sensor's noise, and the least noise, as a multiple of
# the innovations' expected deviation.
_SLIGHT, _ROUGH = 0.5, 5.0
# Rounds of wild readings and disturbances that are set aside in one window, before the model is taken not to fit there.
_MOST_SET_ASIDE = 12
# Explanations whose z² differ by less than this are too close to call: odds of 20 to 1.
_CLOSE = 6.0
# A bias is taken to end only if that adds this much to its z².
_EDGE = 16.0
# The jump that starts a bias is at least this many times the upper quartile of the sensor's jumps in the same record.
_USUAL_JUMPS = 3.0
# A fitted model is right only roughly, so there an explanation with this share of the best z² is as good.
_AS_GOOD = 0.95
# A bias that is older than the record shows no jump, and a plant drifts. So it needs this many times the usual z.
_NO_JUMP = 2.0
# The most sensors that are set aside in one window for a lasting offset.
_MOST_OFFSETS = 2
# A remembered bias has gone when less than this share of it is left.
_FADED = 1 / 3


class FaultIsolation:
    """The search for biases and noise, one window of rows at a time.

    `given` holds the readings less their offsets. `values` is a copy, in which each fault is blanked once it is found.
    `known` are biases that began in the first window or before it, and that an earlier search found.
    """

    def __init__(self, record: Record, plant: Plant, ignored: BoolArray, known: Sequence[Episode] = ()) -> None:
        sensors = record.system.sensors
        self.record, self.propagator, self.pulses = record, Propagator(plant, record.fitted), Pulses(plant)
        self.given = np.where(ignored, np.nan, record.centred())
        self.values, self.strides = self.given.copy(), record.strides.copy()
        self.forcing = Forcing(record.system, plant)
        if record.system.inputs:
            # Nothing tells what the inputs did in a gap, so a prediction across it is no evidence against a sensor.
            self.strides[~record.bridged] = 0
        self.jumps, self.resumed = jumps(self.given), resumptions(self.given, record.strides)
        self.threshold = -NormalDist().inv_cdf(FALSE_ALARM / 2 / self.values.size)
        # A fitted model is right only roughly, so there a bias must also be large, and start with a jump or be huge.
        self.limit = np.nan_to_num(sensors.bias_limit)
        self.width = np.nan_to_num(sensors.usual_high - sensors.usual_low)
        self.least = np.maximum(self.limit, _SLIGHT * np.sqrt(plant.r))
        usual = _USUAL_JUMPS * np.quantile(np.abs(self.jumps), 0.75, axis=0)
        self.sudden = np.clip(usual, self.limit / 2, np.maximum(self.limit, self.width / 2))
        # An open fault gets the end 0, so that `run` follows it from the first window on.
        self.episodes = [replace(each, end=0) if each.end == len(self.values) else each for each in known]
        for each in known:
            self.values[each.start : each.end, each.sensor] = np.nan
        self.wild: BoolArray = np.zeros(self.values.shape, dtype=bool)
        self.disturbances: list[int] = []
        self.unfit: list[slice] = []
        # The standardised innovations and their sums over each width, which have variance 1 if the model fits.
        self.innovations: list[FloatArray] = []
        self.drifts: list[list[FloatArray]] = [[] for _ in WIDTHS]
        self._before: tuple[FloatArray, Update] | None = None
        self._window, self._set_aside = slice(0), 0
        # Lasting offsets that are too small to be findings, each with the sensors that would explain it as well.
        self.discrepancies: list[Episode] = []

    def run(self, execution: Execution) -> None:
        """Search the whole record."""
        for window, own in windows(len(self.values)):
            reached, self._window, self._set_aside = self._window.stop, window, 0
            self.episodes = [self._followed(each) if each.end == reached else each for each in self.episodes]
            self.episodes = [each for each in self.episodes if each.end > each.start]
            self._offset_readings: dict[int, FloatArray] = {}
            while True:
                execution.progress(window.start / len(self.values), "Looking for faults")
                scan = self.scan(window, self.values[window], self._before)
                if self._set_aside > _MOST_SET_ASIDE:
                    self.unfit.append(window)
                    break
                if not (self._noise(scan) or self._outlier_or_disturbance(scan) or self._bias(scan, own)):
                    break
            # Copies, since a view would keep all of its window's arrays.
            self.innovations.append(scan.run.standardised[:own].copy())
            sums = np.where(scan.biases.information > 0, scan.biases.z, np.nan)
            for length, (width, drifts) in enumerate(zip(WIDTHS, self.drifts, strict=True), 1):
                drifts.append(sums[length, :own:width].copy())
            self._before = scan.run.after(own - 1)
            if self.record.fitted and window.start == 0:
                self._keep_offset(scan)
            for sensor, values in self._offset_readings.items():
                self.values[window, sensor] = values

    def scan(self, window: slice, values: FloatArray, before: tuple[FloatArray, Update] | None) -> Scan:
        """The evidence in some values of a window."""
        forcing = self.forcing.of(self.record, window)
        return Scan(filtered(self.propagator, values, self.strides[window], forcing, before), self.pulses)

    def significant(self, scan: Scan) -> BoolArray:
        """Mark the biases that noise does not explain. Those that end are tested more often, so need a higher z."""
        needed = self.threshold + np.array([0, *[0.5] * len(WIDTHS)])[:, None, None]
        return np.asarray(scan.biases.z > needed * scan.noise_scale)

    def _followed(self, fault: Episode) -> Episode:
        """A bias that lasted to the end of the last window goes on through this one, or up to a step that undoes it."""
        if fault.kind != BIASED or fault.value is None:
            return fault
        window, sensor, start = self._window, fault.sensor, max(fault.start, self._window.start)
        values = self.values[window].copy()
        values[start - window.start :, sensor] = self.given[start : window.stop, sensor] - fault.value
        scan = self.scan(window, values, self._before)
        lasting = scan.events[0]
        gain = -2 * fault.value * lasting.score[:, sensor] - fault.value**2 * lasting.information[:, sensor]
        edges = self._is_edge(sensor, -fault.value)[:-1]
        edges[: start - window.start + 1] = False
        if fault.end == fault.start == 0:
            # It may have been mended between two stretches, or have faded, and then no step shows.
            first = int(scan.present[:, sensor].argmax())
            edges[first] = abs(lasting.size[first, sensor] / fault.value + 1) < _FADED
        gain *= (lasting.information[:, sensor] > 0) & edges
        end = window.start + int(gain.argmax()) if gain.max() > _EDGE * scan.noise_scale[sensor] ** 2 else window.stop
        self.values[start:end, sensor] = np.nan
        self.values[end : window.stop, sensor] = self.given[end : window.stop, sensor]
        return replace(fault, end=end)

    def _is_edge(self, sensor: int, size: float) -> BoolArray:
        """Mark where a bias could change by `size`: at a jump of the readings, after a gap, or at the window's end."""
        jumped = self.jumps[self._window, sensor] / size >= 0.5
        return np.append(jumped | self.resumed[self._window, sensor] | (self.limit[sensor] == 0), True)

    def _noise(self, scan: Scan) -> bool:
        """Set aside a sensor's roughest spell, if both its readings and its innovations are too rough there."""
        first, sensors = self._window.start, self.record.system.sensors
        own, expected = roughness(self.values[self._window]), np.nan_to_num(scan.run.precisions, nan=1.0) ** -0.5
        limit = np.where(np.isnan(sensors.noise_limit), _ROUGH * expected, np.maximum(sensors.noise_limit, 1e-300))
        over = np.minimum(own, roughness(scan.run.residuals)) / limit
        if over.max() <= 1:
            return False
        row, sensor = _peak(np.where(over > 1, own / limit, 0))
        rough = indices(over[:, sensor] > max(0.8, 0.2 * over[row, sensor]))
        places = np.cumsum(scan.present[:, sensor])
        spell = next(
            each for each in np.split(rough, np.flatnonzero(np.diff(places[rough]) > ROUGH_OVER) + 1) if row in each
        )
        start, end = first + int(spell[0]), first + int(spell[-1]) + 1
        earlier = (each.end for each in self.episodes if (each.sensor, each.kind) == (sensor, NOISY))
        if len(spell) < ROUGH_OVER and not any(0 <= start - ended <= ROUGH_OVER for ended in earlier):
            self._set_wild(np.s_[start:end, sensor])
            return True
        end = self._window.stop if places[-1] - places[spell[-1]] < ROUGH_OVER // 2 else end
        z = self.threshold * float(np.median(over[spell, sensor]))
        self.episodes.append(Episode(sensor, NOISY, start, end, float(np.median(own[spell, sensor])), z=z))
        # A running median is a few readings out at either end, and what is left there would pass for a jump.
        self.values[max(first, start - FEWEST) : end + FEWEST, sensor] = np.nan
        self.jumps[max(0, start - 2 * FEWEST) : end + 2 * FEWEST, sensor] = 0
        return True

    def _set_wild(self, place: tuple[slice | BoolArray, int]) -> None:
        self.wild[place] |= ~np.isnan(self.values[place])
        self.values[place] = np.nan
        self._set_aside += 1

    def _candidates(self, scan: Scan) -> FloatArray:
        """The z of each bias that is worth a finding, and else 0."""
        size, jump = np.abs(scan.biases.size), self.jumps[self._window] * np.sign(scan.biases.size)
        sudden = (jump >= self.sudden) | (self.limit == 0) | self._without_jump(scan)
        # A bias of another length than those tried seems smaller than it is, but its jump does not.
        understated = (self.limit > 0) & (jump >= np.maximum(self.sudden, self.limit)) & (3 * size >= self.least)
        return np.where(self.significant(scan) & ((size >= self.least) & sudden | understated), scan.biases.z, 0)

    def _without_jump(self, scan: Scan) -> BoolArray:
        """The biases that need no jump: those that are huge, or there from the first reading.

        Readings that disagree could be put right by a bias of any of several sensors, and the less a sensor has to do
        with it, the larger that bias would be. So only the likeliest sensor counts, whatever its size.
        """
        z, size = scan.biases.z, np.abs(scan.biases.size)
        found = size >= np.maximum(2 * self.limit, self.width)
        if self._window.start == 0:
            first = np.s_[0, scan.present.argmax(axis=0), np.arange(z.shape[2])]
            found[first] |= z[first] > _NO_JUMP * self.threshold * scan.noise_scale
        if not found.any():
            return np.asarray(found)
        # Sensors that read in turn start their biases in different rows.
        near = np.pad(z.max(axis=2), ((0, 0), (FEWEST, FEWEST)))
        best = sliding_window_view(near, 2 * FEWEST + 1, axis=1).max(axis=2)[:, :, None]
        own = sliding_window_view(np.pad(z, ((0, 0), (FEWEST, FEWEST), (0, 0))), 2 * FEWEST + 1, axis=1).max(axis=3)
        return np.asarray(found & (own**2 >= _AS_GOOD * best**2) & ~(self.record.system.sensors.wraps_at > 0))

    def _outlier_or_disturbance(self, scan: Scan) -> bool:
        """Set aside wild readings or a disturbance, where they could pass for a bias or spoil the estimates."""
        _, wild, disturbance = scan.events
        needed = max(self._candidates(scan).max(), 1.5 * self.threshold * scan.noise_scale.max())
        wildness = np.where(np.abs(wild.size) >= np.maximum(self.limit, self.width / 2), wild.z, 0)
        # A real plant is disturbed all the time, which fitted limits allow for.
        disturbed = 0.0 if self.record.fitted else disturbance.z.max()
        if max(wildness.max(), disturbed) <= needed:
            return False
        if wildness.max() ** 2 > disturbed**2 - _CLOSE:
            sensor = _peak(wildness)[1]
            around = np.pad(wildness.max(axis=1), 2)
            highest = np.max([around[shift:][: len(wildness)] for shift in range(5)], axis=0)
            rows = np.zeros(len(self.values), dtype=bool)
            rows[self._window] = wildness[:, sensor] >= np.maximum(highest, max(needed, 0.6 * wildness.max()))
            rows[self._window.start + _peak(wildness)[0]] = True
            self._set_wild((rows, sensor))
        else:
            self.disturbances.append(self._window.start + _peak(disturbance.z)[0])
            self.strides[self.disturbances[-1]] = 0
            self._set_aside += 1
        return True

    def _bias(self, scan: Scan, own: int) -> bool:
        """Set aside the likeliest bias. One that starts past the window's `own` rows is left to the next window."""
        candidates, first = self._candidates(scan), self._window.start
        _, wild, disturbance = scan.events
        while candidates.max() > 0:
            length, row, sensor = map(int, np.unravel_index(np.argmax(candidates), candidates.shape))
            fault = self._located(scan, sensor, row, float(scan.biases.size[length, row, sensor]))
            if fault.z > self.threshold * scan.noise_scale[sensor] and abs(fault.value or 0) >= self.least[sensor]:
                break
            candidates[length, :, sensor] = 0
        else:
            return False
        if fault.start >= own or (not self.record.fitted and max(wild.z[row:].max(), disturbance.z.max()) > fault.z):
            return False
        if self.record.fitted and self._explained_by_offset(scan, fault):
            return True
        place = np.s_[first + fault.start : first + fault.end, sensor]
        if scan.present[fault.start : fault.end, sensor].sum() < FEWEST:
            self._set_wild(place)
            return True
        best = candidates.max(axis=(0, 1)) ** 2
        close = best > best[sensor] - _CLOSE
        jump = self.jumps[first + fault.start, sensor] * np.sign(fault.value or 0)
        if self.limit[sensor] > 0 and jump < self.sudden[sensor] and fault.end == len(scan.present):
            near = scan.biases.z[0, max(0, row - FEWEST) : row + FEWEST + 1].max(axis=0) ** 2
            close |= near > min(_AS_GOOD * near[sensor], near[sensor] - _CLOSE)
        rivals = tuple(int(other) for other in indices(close) if other != sensor)
        self.episodes.append(replace(fault, start=first + fault.start, end=first + fault.end, rivals=rivals))
        self.values[place] = np.nan
        return True

    def _offset(self, scan: Scan) -> Episode:
        """The likeliest bias that lasts all through the window, whatever its size."""
        first = np.s_[0, scan.present.argmax(axis=0), np.arange(scan.present.shape[1])]
        z, window = scan.biases.z[first], self._window
        sensor = int(z.argmax())
        rivals = tuple(int(other) for other in indices(z**2 > _AS_GOOD * z[sensor] ** 2) if other != sensor)
        size = float(scan.biases.size[first][sensor])
        return Episode(sensor, BIASED, window.start, window.stop, size, rivals, float(z[sensor]))

    def _explained_by_offset(self, scan: Scan, fault: Episode) -> bool:
        """Set a sensor aside for this window if its lasting offset is likelier than another's fault.

        Such an offset may be under its own limit, and yet make an ordinary jump of a neighbour look like a bias. A
        real fault is still there without that sensor.
        """
        offset = self._offset(scan)
        if (
            offset.sensor == fault.sensor
            or _AS_GOOD * offset.z**2 <= fault.z**2
            or len(self._offset_readings) >= _MOST_OFFSETS
        ):
            return False
        self._keep_offset(scan)
        self._offset_readings[offset.sensor] = self.values[self._window, offset.sensor].copy()
        self.values[self._window, offset.sensor] = np.nan
        return True

    def _keep_offset(self, scan: Scan) -> None:
        """Note the first lasting offset that is significant and over half of its sensor's limit."""
        offset = self._offset(scan)
        clear = offset.z > _NO_JUMP * self.threshold * scan.noise_scale[offset.sensor]
        if clear and 2 * abs(offset.value or 0) > self.limit[offset.sensor] and not self.discrepancies:
            self.discrepancies.append(offset)

    def _located(self, scan: Scan, sensor: int, row: int, size: float) -> Episode:
        """Find the start and the end of a bias near a row, by fixing one and searching for the other in turn."""
        rows, fitted, penalty = len(scan.present), self.limit[sensor] > 0, _EDGE * scan.noise_scale[sensor] ** 2
        other = row
        for _ in range(2 if fitted else 3):
            size, before = -size, row
            row, between = other, scan.between(sensor, other)
            merit = between.z**2 - penalty * ((np.arange(rows + 1) < rows).astype(float) + (row < rows))
            possible = self._is_edge(sensor, size)
            possible[before] = True
            if fitted and self._window.start == 0:
                # A bias that was there from the start shows no jump there.
                start = int(scan.present[:, sensor].argmax())
                possible[start] = merit[start] > 2 * abs(merit[-1])
            other = int(np.argmax(np.where(possible & (np.arange(rows + 1) != row), merit, -np.inf)))
            if other == rows:
                break
        start, end = sorted((row, other))
        return Episode(sensor, BIASED, start, end, float(between.size[other]), z=float(between.z[other]))


def _peak(z: FloatArray) -> tuple[int, int]:
    row, column = np.unravel_index(np.argmax(z), z.shape)
    return int(row), int(column)
