"""The README's chart, which `benchmark.sh --chart` draws from its own run."""

WORKS = {
    "large": "one series, 100,000 particles",
    "batched": "64 series, 1,000 particles each",
    "long": "2,000 steps, 100 particles",
    "radar": "radar tracking",
    "epidemic": "epidemic counts",
    "regimes": "switching regimes",
    "dhaka": "cholera simulator",
    "pmmh": "a PMMH draw (16 chains of ours)",
    "online": "one observation at a time",
    "training": "training a neural proposal",
}
PEERS = {
    "jax": ("hand-written JAX", "o", "#0072B2"),
    "particles": ("particles", "s", "#E69F00"),
    "pydpf": ("PyDPF", "D", "#009E73"),
    "cuthbert": ("cuthbert", "^", "#CC79A7"),
    "pypomp": ("pypomp", "v", "#D55E00"),
}


def draw(path, ratios):
    """`ratios[work][peer]` is that peer's time over that of our native engine."""
    from matplotlib.figure import Figure

    rows = {work: ratios[work] for work in WORKS if ratios.get(work)}
    figure = Figure(figsize=(7.6, 1.2 + 0.26 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for place, found in enumerate(rows.values()):
        nearest = min(found.values())
        ax.barh(place, nearest - 1, 0.62, left=1, color="0.88")
        label = f"{nearest:.0f}×" if nearest >= 9.5 else f"{nearest:.1f}×"
        ax.text(0.96 * min(nearest, 1), place, label, ha="right", va="center", weight="bold")
    for peer, (label, marker, colour) in PEERS.items():
        points = [(row[peer], place) for place, row in enumerate(rows.values()) if peer in row]
        if points:
            ax.plot(*zip(*points, strict=True), marker, color=colour, label=label, ms=6.5)
    ax.axvline(1, color="black", linewidth=1)
    ticks = [1, 2, 5, 10, 20, 50, 100, 200]
    ax.set(xscale="log", xlabel="time taken on a CPU, as a multiple of that of torch-hsmc")
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_yticks(range(len(rows)), [WORKS[work] for work in rows])
    ax.set(xlim=(0.58, None), ylim=(len(rows) - 0.4, -0.6))
    ax.minorticks_off()
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.legend(loc="lower right", frameon=False, handletextpad=0.2)
    figure.savefig(path, dpi=130)
