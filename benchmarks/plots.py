"""The plot of error against time."""

from matplotlib.figure import Figure


def error_against_time(points, path):
    """`points` maps (series, label) to (microseconds for each option, RMSE)."""
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for series in dict.fromkeys(name for name, _ in points):
        own = [(point, label) for (name, label), point in points.items() if name == series]
        style, offset = ("o-", (5, 4)) if series.startswith("jaxtree") else ("s--", (-14, -13))
        axes.loglog(*zip(*(point for point, _ in own), strict=True), style, label=series)
        for point, label in own:
            axes.annotate(label, point, offset, textcoords="offset points", fontsize=8)
    axes.set(xlabel="µs for each option", ylabel="RMSE", title="American puts: error against time")
    axes.margins(0.14)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)
