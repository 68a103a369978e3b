"""How far the cells have moved along a probe between two recordings, and what they look like from there."""

import numpy as np

from spikekit.tracking.fingerprints import Gallery

_FURTHEST_UM, _STEP_UM = 200.0, 4.0
_BEND_UM = 30.0  # how much the shift at one depth may differ from that of the whole shank
_STRETCH_UM = 200.0  # cells within about this distance move together
_FIELD_UM = (35.0, 30.0)  # across and along a shank, the distance over which a spike's field is smooth
_ROUGH = 0.005  # the share of its variance that no neighbouring site predicts
_KNOWN_UM = 12.0  # a field is known this far from a site that measured it, along the shank
_COURSES = 3  # the commonest time courses, which are enough to find the shift
_ALIKE = 0.3  # the difference, as a share of their size, at which two waveforms still count as one cell's


def _covariance(first_um: np.ndarray, second_um: np.ndarray) -> np.ndarray:
    """Matérn's covariance of a field between two sets of places."""
    across, along = (np.subtract.outer(first_um[:, k], second_um[:, k]) / _FIELD_UM[k] for k in (0, 1))
    distance = np.sqrt(3 * (across**2 + along**2))
    return (1 + distance) * np.exp(-distance)


def _sources(fields: np.ndarray, sites_um: np.ndarray) -> np.ndarray:
    """The weights by which `_covariance` interpolates fields (sites, n) between their sites: kriging."""
    return np.linalg.solve(_covariance(sites_um, sites_um) + _ROUGH * np.eye(len(sites_um)), fields)


def find_shifts(old: Gallery, new: Gallery, positions_um: np.ndarray) -> np.ndarray:
    """For each old cell, the shift along the shank at which it and the cells near it best fit the new ones."""
    rows = np.concatenate([old.waveforms_uv, new.waveforms_uv]).reshape(-1, old.waveforms_uv.shape[2])
    courses = np.linalg.eigh(rows.T @ rows)[1][:, -_COURSES:]
    known = np.isfinite(old.errors).any(axis=0)
    before = (old.waveforms_uv @ courses).transpose(1, 0, 2)[known]
    sources = _sources(before.reshape(len(before), -1), positions_um[known]).astype(np.float32)
    after = (new.waveforms_uv @ courses).transpose(1, 2, 0).reshape(-1, len(new.errors))
    after /= np.maximum(np.linalg.norm(after, axis=0), 1e-30)
    energies = np.maximum(np.sum(before**2, axis=(0, 2)), 1e-30)

    def fits(shift_um: float) -> np.ndarray:
        moved = _covariance(positions_um - [0, shift_um], positions_um[known]).astype(np.float32) @ sources
        moved = moved.reshape(len(moved), -1, courses.shape[1]).transpose(1, 0, 2).reshape(len(energies), -1)
        norms = np.sqrt(np.maximum(np.sum(moved**2, axis=1), energies / 2))  # a cell that left the probe fits nothing
        return np.exp(-(2 - 2 * (moved @ after).max(axis=1) / norms) / _ALIKE**2)

    coarse_um = np.arange(-_FURTHEST_UM, _FURTHEST_UM + 1, 2 * _STEP_UM)
    whole_um = coarse_um[np.argmax([fits(shift_um).sum() for shift_um in coarse_um])]
    bends_um = np.linspace(-_BEND_UM, _BEND_UM, int(4 * _BEND_UM / _STEP_UM) + 1)
    depths_um = positions_um[old.sizes_uv.argmax(axis=1), 1]
    together = np.exp(-0.5 * (np.subtract.outer(depths_um, depths_um) / _STRETCH_UM) ** 2)
    scores = np.array([fits(whole_um + bend_um) for bend_um in bends_um]) @ together
    return whole_um + bends_um[np.argmax(scores - 0.5 * (bends_um[:, None] / _BEND_UM) ** 2, axis=0)]


def shifted(gallery: Gallery, shifts_um: np.ndarray, positions_um: np.ndarray) -> Gallery:
    """The cells as the sites see them once each has moved by its shift."""
    waveforms_uv, errors = np.zeros_like(gallery.waveforms_uv), np.full_like(gallery.errors, np.nan)
    for cell, shift_um in enumerate(shifts_um):
        held = np.flatnonzero(np.isfinite(gallery.errors[cell]))
        if not len(held):
            continue
        depths_um, places_um = positions_um[held, 1], positions_um - [0, shift_um]
        sites = np.abs(places_um[:, 1] - np.clip(places_um[:, 1], depths_um.min(), depths_um.max())) <= _KNOWN_UM
        reading = _sources(_covariance(positions_um[held], places_um[sites]), positions_um[held]).T
        waveforms_uv[cell, sites] = reading @ gallery.waveforms_uv[cell, held]
        errors[cell, sites] = reading**2 @ gallery.errors[cell, held]
    return gallery._replace(waveforms_uv=waveforms_uv, errors=errors)
