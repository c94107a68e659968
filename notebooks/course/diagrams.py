"""Plate diagrams of the generative stories, with the latent variables that the programs sum out."""

from itertools import pairwise
from typing import NamedTuple

import daft
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure


class Graph(NamedTuple):
    """Nodes are named by their symbols, and a kind is a string of such names.

    Attributes:
        places: Where each node stands.
        paths: Chains of arrows, separated by commas.
        plates: For each plate's label, its nodes and its margins to the left, below, right and above.
        given: Nodes that are fixed numbers.
        links: Chains of lines without arrows.
    """

    places: dict[str, tuple[float, float]]
    paths: str
    observed: str
    plates: dict[str, tuple[str, tuple[float, float, float, float]]]
    given: str = ""
    links: str = ""


_PLAIN, _WIDE = (0.6, 0.75, 0.6, 0.55), (1.7, 0.55, 0.65, 0.5)

GRAPHS = {
    "tone": Graph(
        {"a": (0, 1.3), r"\sigma": (3.2, 1.3), "y_t": (1.6, 1.3)},
        r"a y_t, \sigma y_t",
        "y_t",
        {"samples $t$": ("y_t", (0.75, 0.75, 0.75, 0.55))},
    ),
    "gtf": Graph(
        {r"\omega_d": (0.4, 2.7), r"\psi_d": (1.5, 2.7), "v_d": (2.6, 2.7)}
        | {"z_{d,t-1}": (0, 1.5), "z_{d,t}": (1.5, 1.5), "z_{d,t+1}": (3, 1.5)}
        | {"y_{t-1}": (0, 0.2), "y_t": (1.5, 0.2), "y_{t+1}": (3, 0.2), r"\sigma": (1.5, -0.9)},
        r"\omega_d z_{d,t}, \psi_d z_{d,t} y_t, v_d z_{d,t}, z_{d,t-1} z_{d,t} z_{d,t+1} y_{t+1}, "
        r"z_{d,t-1} y_{t-1}, \sigma y_t, \sigma y_{t-1}, \sigma y_{t+1}",
        "y_{t-1} y_t y_{t+1}",
        {"bands $d$": (r"\omega_d z_{d,t-1} z_{d,t+1}", _WIDE)},
    ),
    "is-nmf": Graph(
        {"w_{fk}": (0, 0), "h_{kn}": (1.7, 1.6), "P_{fn}": (1.7, 0), r"\sigma": (3.5, 0)},
        r"w_{fk} P_{fn}, h_{kn} P_{fn}, \sigma P_{fn}",
        "P_{fn}",
        {"bins $f$": ("w_{fk} P_{fn}", _WIDE), "frames $n$": ("h_{kn} P_{fn}", (0.75, 1.0, 0.8, 0.55))},
    ),
    "is-tnmf": Graph(
        {"w_{fk}": (0, 0), "u_k": (0, 1.6), "h_{kn}": (1.7, 1.6), "P_{fn}": (1.7, 0), r"\sigma": (3.5, 0)},
        r"w_{fk} P_{fn}, u_k h_{kn} P_{fn}, \sigma P_{fn}",
        "P_{fn}",
        {
            "bins $f$": ("w_{fk} P_{fn}", _WIDE),
            "atoms $k$": ("u_k h_{kn}", _WIDE),
            "frames $n$": ("h_{kn} P_{fn}", (0.75, 1.0, 0.8, 0.7)),
        },
    ),
    "gtf-tnmf": Graph(
        {"u_k": (0, 3), "h_{kt}": (1.5, 3), "w_{dk}": (0, 1.5), "a_{dt}": (1.5, 1.5), "z_{dt}": (3, 1.5)}
        | {r"\omega_d,\psi_d": (4.6, 1.5), "y_t": (2.25, 0.2), r"\sigma": (4.6, 0.2)},
        r"u_k h_{kt} a_{dt} y_t, w_{dk} a_{dt}, \omega_d,\psi_d z_{dt} y_t, \sigma y_t",
        "y_t",
        {
            "atoms $k$": ("u_k h_{kt}", _WIDE),
            "bands $d$": (r"w_{dk} \omega_d,\psi_d", _WIDE),
            "samples $t$": ("h_{kt} z_{dt} y_t", (0.7, 0.7, 0.7, 0.7)),
        },
    ),
    "gamma-process-nmf": Graph(
        {
            "w_{fk}": (0, 0),
            r"\theta_k": (0, 1.6),
            "h_{kn}": (1.7, 1.6),
            "P_{fn}": (1.7, 0),
            r"\sigma": (3.5, 0),
        },
        r"w_{fk} P_{fn}, \theta_k P_{fn}, h_{kn} P_{fn}, \sigma P_{fn}",
        "P_{fn}",
        {
            "bins $f$": ("w_{fk} P_{fn}", _WIDE),
            "atoms $k$": (r"\theta_k h_{kn}", _WIDE),
            "frames $n$": ("h_{kn} P_{fn}", (0.75, 1.0, 0.8, 0.7)),
        },
    ),
    "gamma-chain-nmf": Graph(
        {"a": (1.5, 2.7), "h_{k,n-1}": (0, 1.5), "h_{kn}": (1.5, 1.5), "h_{k,n+1}": (3, 1.5)}
        | {"w_{fk}": (0, 0), "P_{fn}": (1.5, 0), r"\sigma": (3, 0)},
        r"a h_{kn} P_{fn}, a h_{k,n+1}, h_{k,n-1} h_{kn} h_{k,n+1}, w_{fk} P_{fn}, \sigma P_{fn}",
        "P_{fn}",
        {"atoms $k$": ("h_{k,n-1} h_{k,n+1}", _WIDE), "bins $f$": ("w_{fk} P_{fn}", _WIDE)},
    ),
    "matern-gtf": Graph(
        {r"\omega_d": (0.4, 2.7), r"\psi_d": (1.5, 2.7), "v_d": (2.6, 2.7), "z_d": (1.5, 1.5)}
        | {r"\nu": (3.9, 1.5), "y": (1.5, 0.2), r"\sigma": (3, 0.2)},
        r"\omega_d z_d y, \psi_d z_d, v_d z_d, \nu z_d, \sigma y",
        "y",
        {"bands $d$": (r"\omega_d v_d z_d", _WIDE)},
        given=r"\nu",
    ),
    "demodulation": Graph(
        {r"\tau": (-1.6, 0), "u": (0, 0), "a_t": (1.6, 0), "y_t": (3, 0), "c_t": (4.4, 0)},
        r"\tau u a_t y_t, c_t y_t",
        "y_t",
        {"samples $t$": ("a_t c_t", _PLAIN)},
        given=r"\tau",
    ),
    "denoising": Graph(
        {"u_{kn}": (0, 0), "v_{fn}": (1.7, 0), "s_{fn}": (3.1, 0), "y_{fn}": (4.5, 0)}
        | {"w_{fk}": (1.7, 1.2), r"\sigma": (4.5, 1.2)},
        r"u_{kn} v_{fn} s_{fn} y_{fn}, w_{fk} v_{fn}, \sigma y_{fn}",
        "y_{fn}",
        {
            "atoms $k$": ("u_{kn}", (0.7, 0.75, 0.6, 0.5)),
            "bins $f$": ("v_{fn} y_{fn}", (0.6, 0.75, 0.6, 0.5)),
            "frames $n$": ("u_{kn} y_{fn}", (0.9, 1.2, 0.8, 0.7)),
        },
        given=r"w_{fk} \sigma",
    ),
    "local-gtf": Graph(
        {r"\mathrm{glide}": (0.9, 2.8), r"\mathrm{swell}": (2.1, 2.8), r"\mathrm{drift}_d": (-0.1, 1.5)}
        | {"a_{dt}": (1.5, 1.5), "z_{dt}": (3, 1.5), r"\omega_d,\psi_d": (4.6, 1.5)}
        | {"y_t": (2.25, 0.2), r"\sigma": (4.6, 0.2)},
        r"\mathrm{glide} a_{dt} y_t, \mathrm{swell} a_{dt}, \mathrm{drift}_d a_{dt}, "
        r"\omega_d,\psi_d z_{dt} y_t, \sigma y_t",
        "y_t",
        {
            "bands $d$": (r"\mathrm{drift}_d \omega_d,\psi_d", _WIDE),
            "samples $t$": ("a_{dt} z_{dt} y_t", (0.7, 0.7, 0.7, 0.7)),
        },
    ),
    "ar": Graph(
        {"a_k": (0.9, 2.7), r"\sigma": (2.1, 2.7)}
        | {"x_{t-1}": (0, 1.5), "x_t": (1.5, 1.5), "x_{t+1}": (3, 1.5)}
        | {
            "y_{t-1}": (0, 0.3),
            "y_t": (1.5, 0.3),
            "y_{t+1}": (3, 0.3),
            "h_t": (0.9, -0.9),
            "c_t": (2.1, -0.9),
        },
        r"a_k x_t y_t, \sigma x_t, x_{t-1} x_t x_{t+1} y_{t+1}, x_{t-1} y_{t-1}, h_t y_t, c_t y_t",
        "y_{t-1} y_t y_{t+1}",
        {"lags $k$": ("a_k", (1.5, 0.5, 0.55, 0.5))},
    ),
    "local-gaussian": Graph(
        {r"\alpha,\beta": (-1.7, 0), "v_j": (0, 0), "s_j": (1.4, 0), "x": (3, 0), r"A,\sigma": (4.5, 0)},
        r"\alpha,\beta v_j s_j x, A,\sigma x",
        "x",
        {"sources $j$": ("v_j s_j", _PLAIN), "bins": ("v_j x", (0.8, 1.2, 0.7, 0.75))},
        given=r"\alpha,\beta A,\sigma",
    ),
    "binaural": Graph(
        {"p_k": (0, 0.6), r"\alpha_i": (2, 1.2), r"\phi_i": (2, 0), "c_i": (3.5, 0.6)},
        r"p_k \alpha_i, p_k \phi_i, c_i \alpha_i, c_i \phi_i",
        r"\alpha_i \phi_i",
        {"talkers $k$": ("p_k", (0.75, 0.75, 0.7, 0.55)), "bins $i$": (r"\alpha_i \phi_i c_i", _PLAIN)},
    ),
    "deformation": Graph(
        {"T_{f,n}": (1.5, 1.4), "T_{f,n+1}": (3.5, 1.4), "T_{f+1,n}": (2.3, 2.5), "T_{f+1,n+1}": (4.3, 2.5)}
        | {"X_{n-1}": (0.3, 0), "X_n": (2.3, 0), "X_{n+1}": (4.3, 0)},
        "X_{n-1} X_n X_{n+1}, T_{f,n} X_n, T_{f+1,n} X_n, T_{f,n+1} X_{n+1}, T_{f+1,n+1} X_{n+1}",
        "X_{n-1} X_n X_{n+1}",
        {},
        links="T_{f,n} T_{f,n+1} T_{f+1,n+1} T_{f+1,n} T_{f,n}",
    ),
    "timbre": Graph(
        {"c": (-0.2, 2.2), r"\tau": (-0.2, 1.2), r"\ell": (-0.2, 0.2), "z": (1.3, 1.2), "y_b": (3, 1.2)}
        | {"m_b": (4.3, 1.8), "u_b": (4.3, 0.6)},
        r"c z y_b, \tau z, \ell z, m_b y_b, u_b y_b",
        "y_b",
        {"bands $b$": ("y_b m_b u_b", _PLAIN)},
    ),
    "harmonics": Graph(
        {"w_k": (0, 0), "y_t": (2, 0), r"\sigma^2": (3.7, 0)},
        r"w_k y_t, \sigma^2 y_t",
        "y_t",
        {"weights $k$": ("w_k", (0.8, 0.75, 0.8, 0.55)), "samples $t$": ("y_t", (0.8, 0.75, 0.8, 0.55))},
    ),
}


def draw(name: str) -> Figure:
    graph = GRAPHS[name]
    model = daft.PGM(grid_unit=2.0, node_unit=1.6, dpi=100)
    for node, place in graph.places.items():
        kind = {"observed": node in graph.observed.split(), "fixed": node in graph.given.split()}
        size = 8.5 if name == "deformation" else 11  # its symbols are long
        model.add_node(node, f"${node}$", *place, fontsize=size, offset=(0, 4 * kind["fixed"]), **kind)
    for paths, directed in ((graph.paths, True), (graph.links, False)):
        for path in paths.split(", "):
            for start, end in pairwise(path.split()):
                model.add_edge(start, end, directed=directed)
    for label, (nodes, margins) in graph.plates.items():
        places = np.array([graph.places[node] for node in nodes.split()], float)
        low, high = places.min(axis=0) - margins[:2], places.max(axis=0) + margins[2:]
        model.add_plate([*low, *(high - low)], label, rect_params={"ec": "#1f6fb2", "fill": False})
    with plt.rc_context({"figure.constrained_layout.use": False}):
        return model.render().figure


def diagram(name: str) -> None:
    """Show a diagram. White nodes are unknown, grey ones observed, and dots are fixed numbers."""
    draw(name)
    plt.show()
