"""The recent slots of an episode, as text or as a picture."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Slot = tuple[tuple[int, ...], int, int]
"""The state after a slot, the set of users it was sent to, and the set who heard it."""

WINDOW = 40
_BARS = "▁▂▃▄▅▆▇█"


def as_text(history: Sequence[Slot], users: int) -> str:
    ages, stored = _series(history, users)
    lines = [_caption(history[-1], users)]
    levels = (ages - 1) * len(_BARS) // max(ages.max(), len(_BARS))
    for user in range(users):
        bars = "".join(_BARS[level] for level in levels[user])
        packet = (
            f"stored packet of age {stored[user, -1]}" if stored[user, -1] else "nothing stored"
        )
        lines.append(f"user {user + 1:<2} {bars:<{WINDOW}} age {ages[user, -1]}, {packet}")
    return "\n".join(lines) + "\n"


def as_image(history: Sequence[Slot], users: int) -> NDArray[np.uint8]:
    # Imported here: Stable-Baselines3 asks for this render mode, and then never renders.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    ages, stored = _series(history, users)
    figure = Figure(figsize=(6.4, 3.2), dpi=100)
    axes = figure.add_axes((0.09, 0.16, 0.88, 0.73))
    slots = np.arange(1 - len(history), 1)
    for user in range(users):
        colour, name = f"C{user}", f"user {user + 1}"
        axes.plot(slots, ages[user], ".-", color=colour, label=name)
        packets = np.where(stored[user] > 0, stored[user], np.nan)
        axes.plot(slots, packets, "s", color=colour, fillstyle="none", label=f"stored for {name}")
    axes.set(xlim=(-WINDOW, 1), ylim=(0, max(8, ages.max()) * 1.25), ylabel="age")
    axes.set_xlabel("slots before now (squares: stored packets)")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title(_caption(history[-1], users), loc="left", fontsize=10)
    if users == 2:
        axes.legend(loc="upper center", ncols=4, fontsize=8, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[:, :, :3].copy()  # type: ignore[no-untyped-call]


def _series(history: Sequence[Slot], users: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    states = np.array([state for state, _, _ in history]).T
    return states[:users], states[users : 2 * users]


def _caption(slot: Slot, users: int) -> str:
    def names(members: int) -> str:
        numbers = [str(user + 1) for user in range(users) if members >> user & 1]
        return f"{len(numbers)} users" if len(numbers) > 8 else ", ".join(numbers) or "nobody"

    _, sent, heard = slot
    if not sent:
        return "nothing sent"
    packet = "fresh packet to" if sent.bit_count() == 1 else "XOR for"
    return f"{packet} {names(sent)}; heard by {names(heard)}"
