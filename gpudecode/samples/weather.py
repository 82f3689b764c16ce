"""Made-up weather for July: a typhoon south of Japan, a rain front across it, and waves in the westerlies.

These are formulas, not physics: their coefficients only serve to make a plausible picture. They are evaluated
on a mesh that is no finer than a picture needs.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.samples.geometry import coordinates, east_angle
from gpudecode.samples.schema import HOUR, Grid, Run

Floats = NDArray[np.floating]  # single precision throughout, for speed

MESH_SIDE = 192
_WAVES = 32  # in each of the two scales of disturbance
_SYSTEM_ERRORS = 5  # of a member: the typhoon's latitude, longitude and strength, the front, and the waves' timing
_TYPHOON_LIFE_H = 160
_TYPHOON_AGE_H = 50  # at the initial time
_AXIAL_TILT = 0.409  # of the earth, in radians
_HILLS = (  # latitude, longitude, radius in degrees, height in metres
    *((32.4, 131.0, 0.9, 900), (33.7, 133.5, 0.6, 900), (35.0, 133.0, 0.7, 700), (34.7, 135.8, 0.8, 800)),
    *((36.0, 138.0, 1.1, 2200), (37.4, 139.9, 0.8, 1000), (39.5, 140.9, 0.9, 900), (43.4, 142.7, 1.2, 1200)),
    *((23.7, 121.0, 0.7, 2400), (36.5, 127.8, 1.2, 700), (42.0, 127.0, 3.0, 1200), (48.0, 134.0, 3.5, 600)),
    *((29.0, 113.0, 6.0, 500), (46.0, 115.0, 7.0, 1000), (33.0, 90.0, 9.0, 4500), (62.0, 110.0, 16.0, 500)),
)


class Moment(NamedTuple):
    """One member's weather at one time, near sea level."""

    pressure_pa: Floats  # less the standard atmosphere's
    temperature_k: Floats
    wind: NDArray[np.complex64]  # x + iy along the grid, m s-1
    jet: NDArray[np.complex64]  # what the wind gains by the tropopause
    moisture: Floats  # from 0 in clear air to 1 in rain
    rain_mm_h: Floats
    eddies: Floats  # of unit variance


class _Systems(NamedTuple):
    """Where the weather systems stand, relative to each point."""

    from_typhoon: NDArray[np.complex64]  # east + i north, in degrees of arc
    typhoon_strength: float
    from_front: Floats  # degrees polewards
    front_strength: Floats
    from_tropics: Floats  # degrees north of the convergence zone
    wave_phase: Floats
    eddies: Floats
    cells: Floats


class Weather:
    """The weather of one run over the area of one grid, for any member and lead time."""

    def __init__(self, run: Run, grid: Grid) -> None:
        self.run = run
        self.grid = grid
        mesh_shape = (min(grid.rows, MESH_SIDE), min(grid.columns, MESH_SIDE))
        latitude, longitude = coordinates(grid, mesh_shape)
        self.latitude = latitude.astype(np.float32)
        self.longitude = longitude.astype(np.float32)
        self._east = np.exp(1j * east_angle(grid, longitude)).astype(np.complex64)
        self._westerlies = _bell((abs(self.latitude) - 48) / 16)
        self._near_japan = _bell(np.hypot(self.latitude - 36, self.longitude - 135) / 25)

        random = np.random.default_rng(run.seed)
        self._eddy_phases, self._cell_phases = random.uniform(0, 2 * np.pi, (2, _WAVES))
        self._eddies = self._plane_waves(random, fewest=8, most=60)
        self._cells = self._plane_waves(random, fewest=60, most=400)

        hills = sum(
            height * _bell(np.hypot(self.latitude - north, 0.8 * (self.longitude - east)) / radius)
            for north, east, radius, height in _HILLS
        )
        relief = hills * (1 + 0.15 * self._disturbance(self._cells, self._eddy_phases))
        self.terrain_m: Floats = np.maximum(relief - 150, 0)
        self.land: Floats = np.clip((relief - 100) / 50, 0, 1)

        self._draws = {member: self._draw(member) for member in run.model.members or [0]}
        self._moments: dict[int, tuple[timedelta, Moment]] = {}
        self._rain_totals: dict[int, list[Floats]] = {}

    def moment(self, member: int, lead_time: timedelta) -> Moment:
        """A member's weather at one time. Only the latest that was asked for is kept for each member."""
        if member in self._moments:
            kept_time, kept = self._moments[member]
            if kept_time == lead_time:
                return kept
        moment = self._moment(member, lead_time)
        self._moments[member] = (lead_time, moment)
        return moment

    def rain_mm(self, member: int, start: timedelta, end: timedelta) -> Floats:
        """The rain from `start` to `end`. It is a difference of running totals, so that all intervals agree."""
        step = self.run.model.time_step
        totals = self._rain_totals.setdefault(member, [np.zeros_like(self.latitude)])
        while len(totals) <= end // step:
            middle_of_step = (len(totals) - 0.5) * step
            rate = _rain_mm_h(self._systems(member, middle_of_step))
            totals.append(totals[-1] + rate * (step / HOUR))
        return totals[end // step] - totals[start // step]

    def sunshine(self, lead_time: timedelta) -> Floats:
        """The sine of the sun's elevation, or 0 at night."""
        time = self.run.init_time + lead_time
        days_since_solstice = time.timetuple().tm_yday + 10  # that of December
        declination = -_AXIAL_TILT * float(np.cos(2 * np.pi * days_since_solstice / 365))
        hour_angle = np.radians(self.longitude + 15 * (time.hour + time.minute / 60 - 12))
        latitude = np.radians(self.latitude)
        at_noon = np.cos(latitude - declination)
        at_midnight = -np.cos(latitude + declination)
        sine = (at_noon + at_midnight + (at_noon - at_midnight) * np.cos(hour_angle)) / 2
        return np.asarray(np.maximum(sine, 0), np.float32)

    def _draw(self, member: int) -> NDArray[np.float64]:
        """A member's errors: those of its run, plus or minus those of its pair."""
        start = (self.run.init_time - datetime.min) // timedelta(seconds=1)
        count = _SYSTEM_ERRORS + _WAVES
        of_run = np.random.default_rng([self.run.seed, start, 0]).standard_normal(count)
        of_pair = np.random.default_rng([self.run.seed, start, abs(member)]).standard_normal(count)
        return np.asarray(0.3 * of_run + np.sign(member) * of_pair)

    def _plane_waves(self, random: np.random.Generator, fewest: int, most: int) -> Floats:
        """The cosines, then the sines, of waves that fit `fewest` to `most` times around the earth."""
        numbers = np.geomspace(fewest, most, _WAVES) * np.exp(1j * random.uniform(0, np.pi, _WAVES))
        phase = np.radians(
            self.longitude[..., None] * numbers.real.round() + self.latitude[..., None] * numbers.imag
        ).astype(np.float32)
        return np.concatenate([np.cos(phase), np.sin(phase)], axis=-1)

    def _disturbance(self, waves: Floats, phases: NDArray[np.float64]) -> Floats:
        """The sum of plane waves, each shifted by its phase, scaled to unit variance."""
        weights = np.concatenate([np.cos(phases), np.sin(phases)]) * np.sqrt(2 / _WAVES)
        return np.asarray(np.einsum("rcw,w->rc", waves, weights.astype(np.float32)))

    def _systems(self, member: int, lead_time: timedelta) -> _Systems:
        hours = lead_time / HOUR
        errors = self._draws[member] * (0.4 + 2 * hours / (hours + 48))  # they grow, then level off
        north, east, strength, front, timing = errors[:_SYSTEM_ERRORS].tolist()
        phase_errors = errors[_SYSTEM_ERRORS:]
        age = (hours + _TYPHOON_AGE_H) % _TYPHOON_LIFE_H
        typhoon_north = 20.5 + 0.15 * age + 0.8 * north
        typhoon_east = 131.5 + 0.0018 * (age - 40) ** 2 + 0.8 * east
        wave_phase = np.radians(7 * self.longitude) - hours / 14 + 0.3 * timing
        eddies = self._disturbance(self._eddies, self._eddy_phases + hours / 20 + 0.5 * phase_errors)
        long_wave = np.sin(np.radians(3 * self.longitude) - hours / 60 + 0.3 * front) * (1 - self._near_japan)
        front_north = 36 + 0.6 * front + 2.5 * np.sin(wave_phase + 2) + 9 * long_wave + 0.5 * eddies
        return _Systems(
            from_typhoon=0.87 * (self.longitude - typhoon_east) + 1j * (self.latitude - typhoon_north),
            typhoon_strength=float(np.sin(np.pi * age / _TYPHOON_LIFE_H) * (1 + 0.3 * np.tanh(strength))),
            from_front=abs(self.latitude) - front_north,
            front_strength=self._near_japan + 0.25 * np.maximum(np.cos(wave_phase), 0),
            from_tropics=self.latitude - 7 - 3 * long_wave,
            wave_phase=wave_phase,
            eddies=eddies,
            cells=self._disturbance(self._cells, self._cell_phases + hours / 4 + 1.5 * phase_errors),
        )

    def _moment(self, member: int, lead_time: timedelta) -> Moment:
        systems = self._systems(member, lead_time)
        distance = abs(systems.from_typhoon)
        strength = systems.typhoon_strength
        core = strength / (1 + (distance / 1.1) ** 2)
        trough = _bell(systems.from_front / 3)
        cold_side = np.tanh(systems.from_front / 1.5)
        ridge = self._westerlies * np.cos(systems.wave_phase)
        meander = self._westerlies * np.sin(systems.wave_phase) * np.sign(self.latitude)
        polar = np.sin(np.radians(self.latitude)) ** 2
        vortex = (-0.3 + 1j) * 110 * systems.from_typhoon * strength / (1 + (distance / 0.9) ** 2)
        flow = 10 * self._westerlies - 3 - (6 + 4j) * cold_side * trough - 7j * meander
        daytime = self.land * (8 * self.sunshine(lead_time) - 2)
        rain = _rain_mm_h(systems)
        damp = 0.3 + 0.4 * trough + 1.2 * core + 0.15 * systems.eddies + 0.05 * systems.cells
        return Moment(
            pressure_pa=900 * ridge - 500 * trough - 5500 * core + 60 * systems.eddies,
            temperature_k=303 - 30 * polar**1.5 - 2 * cold_side + daytime + 0.6 * systems.eddies,
            wind=(vortex + flow + (1 - 0.7j) * systems.eddies + 0.4j * systems.cells) * self._east,
            jet=(28 * _bell((systems.from_front - 5) / 10) - 12j * meander) * self._east,
            moisture=np.clip(damp + rain / 20, 0, 1),
            rain_mm_h=rain,
            eddies=systems.eddies,
        )


def _bell(distance: Floats) -> Floats:
    # The tail is cut short because arithmetic on subnormal numbers is slow.
    return np.asarray(np.exp(-np.minimum(distance * distance, 40)))


def _rain_mm_h(systems: _Systems) -> Floats:
    distance = abs(systems.from_typhoon)
    spiral = np.cos(2 * np.angle(systems.from_typhoon) + 3 * distance)
    typhoon = 30 * _bell((distance - 0.7) / 0.5) + 14 * np.maximum(spiral, 0) * _bell((distance - 1.5) / 1.8)
    front = 15 * _bell(systems.from_front / 0.7) + 2.5 * _bell((systems.from_front - 1) / 2)
    showers = np.maximum(systems.eddies - 0.8, 0) + 1.5 * _bell(systems.from_tropics / 5)
    rate = systems.typhoon_strength * typhoon + systems.front_strength * front + showers
    return np.asarray(np.maximum(rate * np.exp(0.45 * systems.cells - 0.1) - 0.5, 0))
