import copy
import dataclasses

from bigdmd import report


def test_a_model_leads_with_one_error_on_unseen_data_and_how_far_it_is_good(noisy_tone, tmp_path, monkeypatch):
    model = copy.copy(noisy_tone)
    refinement = {"kept": True, "steps": 8, "before": 0.321, "after": 0.109}
    model.report = dataclasses.replace(model.report, refinement=refinement, validation_error=0.195, input_weight=3e10)
    monkeypatch.setattr("bigdmd.report.page._image", lambda figure, description: "")  # rendering is slow
    report.write_html(model, tmp_path / "report.html")
    for text in (repr(model), model._repr_html_(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        lead, details = text.split("Details")
        assert f"0.195 over runs of {model.report.horizon} steps" in lead and "good for" in lead
        assert "held-out error" not in details
        assert all(fact in details and fact not in lead for fact in ("to 0.109", "3e+10", "excitation", "radius"))


def test_a_model_that_met_no_unseen_data_says_so(model):
    assert "held-out error  not measured" in repr(model)
