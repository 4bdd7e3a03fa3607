"""What an area shows of a point, in the case's units: the `view` in its agent's state."""

import numpy as np

from agent_service.errors import listing
from agent_service.numerics.arrays import Vector
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.equations import Complex
from agent_service.problems.power_flow.islands import opened
from agent_service.problems.power_flow.parts import Part
from agent_service.settings import Json


class Readings:
    """`buses`, `generators`, `branches` and `ties` are tables, as a list for each column. `row` is
    the place in the whole case, from 0. A branch is shown by the area of its from bus, and a tie
    line by both of its areas, each with its own copy of the far bus."""

    def __init__(self, part: Part, lit: c.Case, agreed: Json, is_ac: bool) -> None:
        self._part, self._is_ac, self._live = part, is_ac, lit.in_service()
        self._opened, present = len(opened(agreed)), set(agreed["areas"])
        self._gone = {area: load for area, load in part.loads.items() if area not in present}
        self._present, self._neighbors = len(present), part.neighbors()
        self._dark = part.own & part.case.in_service()[0] & ~self._live[0]

    def warnings(self) -> list[str]:
        bus, texts = self._part.case.bus, []
        if gone := self._gone:
            who = f"Area {listing(gone)} is" if len(gone) == 1 else f"Areas {listing(gone)} are"
            lines = "1 tie line is" if self._opened == 1 else f"{self._opened} tie lines are"
            load = f"{'its' if len(gone) == 1 else 'their'} load of {sum(gone.values()):.6g} MW"
            texts.append(f"{who} out of the run: {lines} opened, and {load} is not served.")
        if (loaded := self._dark & (bus[:, c.PD] != 0)).any():
            texts.append(
                f"No generator can reach bus {listing(bus[loaded, c.BUS_I].astype(int))} of area "
                f"{self._part.area}: a load of {bus[loaded, c.PD].sum():.6g} MW is not served."
            )
        return texts

    def at(self, x: Vector, flows: Complex, prices: Vector) -> Json:
        """`flows` are those of the branches in service, and `prices` begin with the own buses'."""
        part, (buses, units, lines) = self._part, self._live
        case, own, kinds = part.case, part.own, 1 + self._is_ac
        base, numbers = case.base_mva, case.bus[:, c.BUS_I].astype(int)
        angle, voltage, price = states = np.full((3, len(own)), np.nan)
        voltage[buses], outputs = 1.0, np.zeros((2, len(units)))
        first, last = kinds * buses.sum(), kinds * (buses.sum() + units.sum())
        states[:kinds, buses] = x[:first].reshape(kinds, -1)
        outputs[:kinds, units] = x[first:last].reshape(kinds, -1) * base
        price[own & buses] = prices[: (own & buses).sum()] / base
        power = np.zeros((2, len(lines)), complex)
        power[:, lines] = flows * base
        start, end = case.ends()
        rating = c.ratings(case.branch)
        with np.errstate(all="ignore"):  # A branch that is out of service may hold anything.
            loading = np.where(np.isfinite(rating), np.abs(power).max(axis=0) / rating, np.nan)
            impedance = np.linalg.norm(case.branch[:, [c.BR_X, c.BR_R][:kinds]], axis=1)
            admittance = 1 / np.abs(impedance * c.taps(case.branch))
        far = np.where(own[start], end, start)
        return {
            "area": part.area,
            "present": self._present,
            "gone": self._gone,
            "neighbors": self._neighbors,
            "sizes": part.sizes,
            "load_mw": float(case.bus[own & buses, c.PD].sum()),
            "not_served_mw": float(case.bus[self._dark, c.PD].sum()),
            "buses": _table(
                own,
                row=part.rows[0],
                bus=numbers,
                price=price,
                angle_deg=np.degrees(angle),
                voltage=voltage,
            ),
            "generators": _table(
                np.ones(len(units), bool),
                row=part.rows[1],
                bus=case.gen[:, c.GEN_BUS].astype(int),
                p_mw=outputs[0],
                q_mvar=outputs[1],
            ),
            "branches": _table(
                own[start],
                row=part.rows[2],
                from_bus=numbers[start],
                to_bus=numbers[end],
                p_from_mw=power[0].real,
                q_from_mvar=power[0].imag,
                p_to_mw=power[1].real,
                q_to_mvar=power[1].imag,
                loading=loading,
            ),
            "ties": _table(
                lines & ~own[far],
                area=np.array(part.areas)[far],
                bus=numbers[far],
                angle_deg=np.degrees(angle[far]),
                voltage=voltage[far],
                admittance=admittance,
                export_mw=np.where(own[start], *power.real),
                loading=loading,
            ),
        }


def _table(shown: c.Mask, **columns: np.ndarray) -> Json:
    """With None for what is not a number."""
    return {
        name: [cell if cell == cell else None for cell in column[shown].tolist()]
        for name, column in columns.items()
    }
