"""The site's page with a card for each model of the zoo."""

import html
import re
import runpy
import tomllib
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import numpy as np
from audiobayes.audio import Clip
from audiobayes.audio.clip import player as audio_element
from audiobayes.models import ZOO, Model
from numpyro.infer import Predictive

_HEAD = """# Gallery of models

In each diagram, white circles are unknown, grey ones are observed, and a box repeats its contents.
The model's lesson or its page defines the symbols. Each sound is a draw from the model's prior,
and so tells you what the model believes before it has heard anything.
[The methods](docs/fitting.md#methods) are those of `fit`.

::::{grid} 1 1 2 2
:gutter: 3
"""
_CARD = """
:::{{grid-item-card}} `{title}`
{story}

![The plate diagram of {title}](diagrams/{name}.png)

{player}

{use}

**Methods:** {methods}

[The lesson](notebooks/{lesson}.ipynb) · [The manual](docs/models/{name}.md)
:::
"""


def player(lesson: Path, caption: str) -> str:
    """The stored audio element with this caption."""
    outputs = (output for cell in nbformat.read(lesson, 4).cells for output in cell.get("outputs", ()))
    shown = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    found = re.search(f"<figcaption>{re.escape(html.escape(caption))}</figcaption>(<audio.*?</audio>)", shown)
    if found is None:
        raise ValueError(f"{lesson.name} has no player with the caption {caption!r}.")
    return f"<div>{found[1]}</div>"


def drawn(model: Model) -> str:
    """A player for two seconds from the model's prior, at a comfortable level."""
    with jax.enable_x64(True):
        samples = np.asarray(Predictive(model, num_samples=1)(jax.random.key(1), length=32_000)["y"][0])
    return f"<div>{audio_element(Clip(min(0.05 / samples.std(), 0.5 / abs(samples).max()) * samples, 16_000))}</div>"


def write(root: Path, folder: Path) -> None:
    cards = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    if set(cards) != set(ZOO):
        raise ValueError(f"The gallery and the zoo differ in {sorted(set(cards) ^ set(ZOO))}.")
    draw, parts = runpy.run_path(str(root / "notebooks" / "course" / "diagrams.py"))["draw"], [_HEAD]
    (folder / "diagrams").mkdir()
    for name, model in ZOO.items():
        draw(name).savefig(folder / "diagrams" / f"{name}.png", dpi=130, bbox_inches="tight")
        plt.close()
        lesson = root / "notebooks" / f"{cards[name]['lesson']}.ipynb"
        sound = player(lesson, cards[name]["sound"]) if "sound" in cards[name] else drawn(model())
        methods = ", ".join(f"`{method}`" for method in model.methods)
        parts.append(
            _CARD.format(name=name, title=model.__qualname__, player=sound, methods=methods, **cards[name])
        )
    (folder / "gallery.md").write_text("".join([*parts, "::::\n"]), encoding="utf-8")
