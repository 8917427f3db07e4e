"""Name the slip behind a wrong Σ, by making each usual slip on purpose and comparing."""

from ..model.second_born import literal_terms, relative_error
from ..model.validation import Array

LAYOUT = "is its layout, by rows or by columns, that of the other arrays?"


def diagnose(found: Array, v: Array, G: Array, Gbar: Array) -> str | None:
    """None if it is none of the usual slips."""

    def sigma(v: Array = v, G: Array = G, Gbar: Array = Gbar) -> Array:
        bubble, exchange = literal_terms(v, G, Gbar)
        return 2 * bubble - exchange

    bubble, exchange = literal_terms(v, G, Gbar)
    right = 2 * bubble - exchange
    chemists = "v is read in chemists' order, but v[i,j,k,l] = (il|jk)"
    slips = [
        (f"Gbar is transposed: it should enter as Gbar[s,r]; {LAYOUT}", sigma(Gbar=Gbar.mT)),
        ("Gbar is conjugated", sigma(Gbar=Gbar.conj())),
        ("Gbar is replaced by its adjoint", sigma(Gbar=Gbar.conj().mT)),
        (f"G is transposed: it should enter as G[n,m] G[p,q]; {LAYOUT}", sigma(G=G.mT)),
        ("G and Gbar are swapped", sigma(G=Gbar, Gbar=G)),
        (f"the result is transposed; {LAYOUT}", right.mT),
        ("G and Gbar are both transposed", sigma(G=G.mT, Gbar=Gbar.mT)),
        (f"v is transposed; {LAYOUT}", sigma(v=v.T)),
        ("the exchange term is missing", 2 * bubble),
        ("the exchange term and the bubble's spin factor 2 are missing", bubble),
        ("the bubble term is missing", -exchange),
        ("the exchange term has the wrong sign", 2 * bubble + exchange),
        ("the bubble lacks its spin factor 2", bubble - exchange),
        ("the result is too large by a factor 2", 2 * right),
        ("the result is too small by a factor 2", right / 2),
        ("the spin factor 2 is on the exchange term too", 2 * (bubble - exchange)),
        ("the overall sign is wrong", -right),
        (chemists, sigma(v=v.transpose(0, 2, 3, 1))),
        (chemists, sigma(v=v.transpose(0, 3, 1, 2))),
        ("v is read in physicists' order <ij|kl>, but v[i,j,k,l] = <ij|lk>", sigma(v=v.swapaxes(2, 3))),
        ("the imaginary part of v is dropped", sigma(v=v.real)),
        ("the imaginary part of the result is dropped", right.real),
    ]
    if relative_error(found, right) < 1e-5:
        return "is part of it in single precision? An approximate kernel states its Kernel(tolerance=...)"
    matching = dict.fromkeys(slip for slip, value in slips if relative_error(found, value) < 1e-9)
    return ", or ".join(matching) or None
