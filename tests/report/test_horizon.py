from bigdmd import report
from bigdmd.report.canvas import blank_figure


def curves_of(model):
    return {
        line.get_label(): list(line.get_ydata()) for line in report.plot_horizon(model, blank_figure()).axes[0].lines
    }


def test_a_blended_forecast_is_drawn_beside_the_model_alone(blended):
    curves, errors = curves_of(blended), blended.report.horizon_errors
    assert curves["the forecast, blended with the latest snapshots"] == errors["model"]
    assert curves["the model alone"] == errors["alone"]


def test_without_a_blend_the_forecast_is_the_model(noisy_tone):
    curves = curves_of(noisy_tone)
    assert curves["the model"] == noisy_tone.report.horizon_errors["model"] and "the model alone" not in curves
