"""The paper's two figures, and the manual's picture of why Viterbi training is biased."""

import numpy as np

from hmmvt import HMM
from hmmvt.corrections import ExactCorrection, MainFaceCorrection
from hmmvt.emissions import Gaussian
from hmmvt.runtime.extras import require

BLUE, ORANGE = "#1f6fb2", "#d9730d"
# Six components around two, whose cells are bounded, laid out as in the paper's first figure.
MEANS = 0.8 * np.array(
    [[2.4, 2.6], [4.9, 1.4], [6.5, 3.5], [5.0, 5.2], [2.5, 5.7], [1.6, 4.1], [3.1, 4.4], [4.1, 3.0]]
)


def draw_all(model, folder):
    figure_class = require("matplotlib.figure", "examples", "Drawing").Figure
    for name, size, draw in (
        ("figure1-voronoi", (6.5, 6.9), voronoi),
        ("figure2-mixture", (6, 3.6), lambda axes: density(axes, model)),
        ("bias", (7.5, 3.6), lambda axes: bias(axes, model)),
    ):
        figure = figure_class(size, layout="constrained")
        draw(figure.subplots())
        figure.savefig(folder / f"{name}.png", dpi=100)


def faces(model, state):
    """Yield the points along each face of a cell, and that face's term in the correction."""
    along = np.linspace(-12, 12, 4801)
    for other in np.delete(MEANS, state, axis=0):
        normal = (other - MEANS[state]) / np.linalg.norm(other - MEANS[state])
        line = (other + MEANS[state]) / 2 + along[:, None] * [-normal[1], normal[0]]
        logs = model.emission.log_density(line)
        on_face = logs[:, state] > logs.max(axis=1) - 1e-9
        if on_face.any():
            yield line[on_face], normal * np.exp(logs[on_face, state]).sum() * (along[1] - along[0])


def voronoi(axes):
    model = HMM.mixture(Gaussian(MEANS, np.eye(2), "tied"), np.full(len(MEANS), 1 / len(MEANS)))
    limits = ExactCorrection().limit(model).model.emission.means
    arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.005}
    for state, mean in enumerate(MEANS):
        for points, _ in faces(model, state):
            axes.plot(*points[[0, -1]].T, color="black", linewidth=0.8)
        axes.annotate(f"$l={state + 1}$", mean, xytext=(7, 5), textcoords="offset points")
    axes.plot(*MEANS.T, "o", color="black", label=r"true means $\theta^*_l$")
    axes.plot(*limits.T, "o", color="black", fillstyle="none", label=r"limits $\mu_l(\theta^*)$")
    axes.plot(*np.stack([MEANS.T, limits.T], axis=1), color="grey", linewidth=0.8)
    terms = 3 * np.array([term for _, term in faces(model, 0)])
    origins = np.tile(limits[0], (len(terms), 1))
    axes.quiver(
        *origins.T, *terms.T, color=BLUE, label=r"faces' terms $\Delta_1^j$ (enlarged)", **arrows
    )
    main = MainFaceCorrection().delta(model)["means"][1]
    axes.quiver(*limits[1], *main, color=ORANGE, label=r"main direction of $\Delta_2$", **arrows)
    axes.set(xlim=(0, 6.2), ylim=(-0.2, 5.6), aspect="equal", title="A Voronoi partition")
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def components(model):
    x = np.linspace(-6, 3.5, 1901)
    return x, np.exp(model.emission.log_density(x[:, None])) * model.weights


def density(axes, model):
    x, parts = components(model)
    means = model.emission.means[:, 0]
    axes.plot(x, parts.sum(axis=1), color="black")
    axes.vlines(means, 0, 0.3, "grey", "dashed", label="components' means")
    axes.vlines(means @ model.weights, 0, 0.3, "grey", "dotted", label="mixture's mean")
    axes.set(xlabel="$x$", ylabel="density", ylim=(0, 0.3))
    axes.set_title(r"$0.7\,\phi(x + 2.5) + 0.3\,\phi(x)$")
    axes.legend(frameon=False, fontsize="small", loc="upper right")


def bias(axes, model):
    x, parts = components(model)
    states, total = parts.argmax(axis=1), parts.sum(axis=1)
    limits = ExactCorrection().limit(model).model.emission.means[:, 0]
    for state, colour in enumerate((BLUE, ORANGE)):
        given = f"data that Viterbi gives to state {state}"
        axes.fill_between(x, total, where=states == state, color=colour, alpha=0.2, label=given)
        axes.plot(x, parts[:, state], color=colour, label=f"data that state {state} emits")
        mean = model.emission.means[state, 0]
        axes.vlines(mean, 0, parts[:, state].max(), colour)
        axes.vlines(limits[state], 0, np.interp(limits[state], x, total), colour, "dashed")
        text = f"mean {mean:g}\nbecomes {limits[state]:.2f}"
        place = (-4.9, 0.24) if state == 0 else (1.3, 0.12)
        pointer = {"arrowstyle": "->", "color": colour}
        axes.annotate(
            text, (limits[state], place[1] - 0.04), place, color=colour, arrowprops=pointer
        )
    boundary = x[states.argmax()]
    axes.axvline(boundary, color="black", linewidth=0.8)
    axes.text(boundary - 0.06, 0.29, "boundary", ha="right")
    axes.set(xlabel="$x$", ylabel="density", xlim=x[[0, -1]], ylim=(0, 0.31))
    axes.legend(frameon=False, loc="upper right")
    axes.spines[["top", "right"]].set_visible(False)
