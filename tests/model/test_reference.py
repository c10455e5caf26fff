import json

import numpy as np
import pytest
import torch

import torchhawkes as th

CASES = ["dc", "alaska_published_mode", "alaska_best_mode", "ties_2d", "ties_6d", "isolated_event"]


def reference_case(shared, name):
    (case,) = (c for c in json.loads((shared / "reference/likelihood.json").read_text()) if c["name"] == name)
    if "file" in case:
        table = np.loadtxt(shared / case["file"], delimiter=",", skiprows=1)
        case |= {"times": table[:, 0], "locations": table[:, 1:3]}
    return case, *(torch.tensor(case[key], dtype=torch.float64) for key in ("times", "locations"))


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("name", CASES)
def test_matches_the_independent_reference(shared, name, backend):
    case, times, locations = reference_case(shared, name)
    model = th.HawkesModel(
        background=th.KernelBackground(**case["background"]),
        trigger=th.ExpGaussianTrigger(**case["trigger"]),
        backend=backend,
    )
    value = model.log_likelihood(times, locations.requires_grad_())
    value.backward()
    assert value.item() == pytest.approx(case["log_likelihood"], rel=1e-9)
    assert locations.grad.norm().item() == pytest.approx(case["location_gradient_norm"], rel=1e-7)
    np.testing.assert_allclose(locations.grad[:3], case["location_gradient_first_rows"], rtol=1e-7)
