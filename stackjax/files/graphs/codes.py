"""Numbers among a network's weights that stand for no answer."""

import numpy as np

from stackjax._caller import worded
from stackjax.files.graphs.listing import Listing, Request
from stackjax.files.tables.table import is_like_a_code, to_float
from stackjax.numerics.pytrees import fields_of

_SIENA = {
    9: "a missing answer; if so, pass --missing 9 (or --missing-ties 9)",
    10: "a tie that cannot exist; if so, pass --missing 10 (or --missing-ties 10)",
    11: "a tie that must exist; if so, write 1 for it",
}
_LARGEST_RATING = 7  # a scale that ends here stops short of the codes


def settle_codes(listing: Listing, name: str, request: Request) -> None:
    """Take out the ties that the user's codes mark. Refuse, or point out, what looks like another code."""
    if (weights := listing.weights) is None:
        return
    codes = [to_float(code) if code.casefold() != "nan" else None for code in request.missing]
    is_missing = np.isin(weights, [code for code in codes if code is not None])
    is_missing |= np.isnan(weights) & (None in codes)
    if not request.has_no_other_codes:
        if listing.is_matrix:
            _refuse_rows_of_codes(listing, weights, is_missing, name)
        _point_out_codes(listing, np.where(is_missing, 0, weights), request.notes)
    if is_missing.any():
        request.notes.append(f"missing answers read as no edge: {is_missing.sum():,}")
        weights = listing.weights = np.where(is_missing, 0, weights)
        if np.isin(weights, (0, 1)).all() and listing.spells is None:
            for field, value in fields_of(listing).items():
                if isinstance(value, np.ndarray):
                    setattr(listing, field, value[weights == 1])
            listing.weights = None


def _refuse_rows_of_codes(listing: Listing, weights: np.ndarray, is_missing: np.ndarray, name: str) -> None:
    """Someone who did not answer would become the strongest listener."""
    values = np.unique(weights[~is_missing & (np.abs(weights) > _LARGEST_RATING)]).tolist()
    suspects = [value for value in values if value in _SIENA or is_like_a_code(value)]
    is_suspect = np.isin(weights, suspects)
    others = np.abs(weights[~is_suspect & ~is_missing & np.isfinite(weights)])
    if len(listing.ids) < 3 or not others.size:
        return
    largest = others.max()
    if largest > _LARGEST_RATING:  # on a scale that reaches them, a 9 and a 10 are weights beside each other
        largest = np.abs(weights[~is_missing & (np.abs(weights) <= max(_SIENA))]).max(initial=0)
        largest = max(others.max(), largest - 1)
    suspects = [value for value in suspects if abs(value) > largest]
    is_suspect = np.isin(weights, suspects)
    rows, copies = _rows_of_entries(listing)
    off_diagonal = np.tile(listing.tails != listing.heads, 2) & (copies > 0)

    def count_by_row(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(rows, np.tile(chosen, 2) & off_diagonal)

    is_full = count_by_row(is_suspect | is_missing) >= len(listing.ids) - 1
    if not (is_full & (count_by_row(is_suspect) > 0)).any():
        return
    counts = (f"{value:g} ({copies[np.tile(weights == value, 2)].sum():,} times)" for value in suspects)
    listed = ",".join(f"{value:g}" for value in suspects)
    raise ValueError(
        f"{name} has a whole row of what looks like a code for no answer: {', '.join(counts)}. "
        f"If so, pass {worded(f'missing=[{listed}]', f'--missing={listed}')}. "
        f"If these are weights, pass {worded('missing=[]', '--missing none')}, "
        'or add "none" to your other codes'
    )


def _rows_of_entries(listing: Listing) -> tuple[np.ndarray, np.ndarray]:
    """Each tie's row and then its mirror image's, counted on through the steps; and which of those exist."""
    steps = 0 if listing.spells is None else np.unique(listing.spells.starts, return_inverse=True)[1]
    if np.shape(steps) not in ((), listing.tails.shape):
        steps = 0
    rows = np.concatenate([ends + len(listing.ids) * steps for ends in (listing.tails, listing.heads)])
    is_mirrored = ~np.asarray(listing.directed, bool) & (listing.tails != listing.heads)
    return rows, np.r_[np.ones(len(is_mirrored), int), is_mirrored]


def _point_out_codes(listing: Listing, weights: np.ndarray, notes: list[str]) -> None:
    odd = (weights != 0) & (weights != 1)
    size = len(listing.ids)
    values = set(np.unique(weights[odd]).tolist())
    rest = values - _SIENA.keys()
    is_rated = rest <= set(range(-_LARGEST_RATING, _LARGEST_RATING + 1))
    are_few = 0 < odd.sum() < np.count_nonzero(weights) and len(values) <= 2
    for value in sorted(values if are_few else values - rest):
        fills_a_row = size > 3 and np.bincount(listing.tails[weights == value]).max() >= size - 1
        if is_rated and value in _SIENA:
            notes.append(f"{value:g} is read as a weight; in SIENA's coding it marks {_SIENA[value]}")
        elif are_few and (fills_a_row or is_like_a_code(value)):
            notes.append(
                f"among 0s and 1s, {value:g} is read as a weight; "
                f"if it marks a missing answer, pass --missing {value:g}"
            )
