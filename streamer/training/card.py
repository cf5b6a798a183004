"""What training found, in words."""

from streamer.estimation.model.model import Battery


def describe(model: Battery) -> str:
    """The pack, the range that the data covered, and the cross-validated error."""
    card, coverage = model.card, model.coverage
    temperature = "no temperature" if coverage.temp_c is None else "{:z.0f} to {:z.0f} C".format(*coverage.temp_c)
    files = "1 file" if card["trips"] == 1 else f"{card['trips']} files"
    groups = "1 day or trip" if card["groups"] == 1 else f"{card['groups']} days or trips"
    low_pct, high_pct = coverage.soc_pct
    low_v, high_v = (model.cells * cell_v for cell_v in coverage.cell_v)
    low_a, high_a = (model.capacity_ah * rate_c for rate_c in coverage.current_c)
    lines = [
        f"Pack       {model.cells} in series, {model.capacity_ah:.4g} Ah",
        f"Data       {files}, {groups}, {card['hours']:.1f} hours",
        f"Range      SOC {low_pct:.0f} to {high_pct:.0f} %, {low_v:.4g} to {high_v:.4g} V, "
        f"{low_a:.4g} to {high_a:.4g} A, {temperature}",
        "Cross-validated error in points, with no starting SOC:",
    ]
    for label, key in (("from the start", "whole"), ("joined part-way", "joined")):
        if (figures := card[key])["rows"]:
            lines.append(
                "  {label:16} RMSE {rmse_pct:.2f}  MAE {mae_pct:.2f}  max {max_error_pct:.1f}  "
                "inside bounds {coverage_pct:.0f} %  half-width {half_width_pct:.1f}".format(label=label, **figures)
            )
    return "\n".join(lines)
