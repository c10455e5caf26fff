import copy
import math

import pytest
import torch
from scipy import integrate

import torchhawkes as th
from tests.model.parts import PlainBackground, PlainTrigger, scattered
from torchhawkes.model import rate


def build(background=th.KernelBackground, trigger=th.ExpGaussianTrigger, **options):
    return th.HawkesModel(background=background(0.6, 1.5, 3.0), trigger=trigger(0.4, 0.8, 0.7), **options)


def value_and_gradients(model, times, locations, **options):
    locations = locations.clone().requires_grad_()
    value = model.log_likelihood(times, locations, **options)
    return value, *torch.autograd.grad(value, [locations, *model.parameters()])


@pytest.mark.parametrize("window", [None, (-2.0, 11.0)])
@pytest.mark.parametrize(
    "model",
    [build(backend="cpu"), build(backend="torch"), build(PlainBackground, PlainTrigger)],
    ids=["cpu", "torch", "subclassed"],
)
def test_gradients_pass_gradcheck(model, window):
    events = scattered(12)
    names, values = zip(*model.named_parameters(), strict=True)

    def function(locations, *raw):
        parameters = dict(zip(names, raw, strict=True))
        return torch.func.functional_call(model, parameters, (events.times, locations), {"window": window})

    inputs = [tensor.detach().clone().requires_grad_() for tensor in (events.locations, *values)]
    assert torch.autograd.gradcheck(function, inputs)


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_plain_torch_components_agree_with_the_fused_ones_across_chunks(dim, monkeypatch):
    monkeypatch.setattr(rate, "CHUNK_PAIRS", 200)
    events = scattered(45, dim)
    fused = value_and_gradients(build(backend="torch"), events.times, events.locations, window=(-1, 12))
    plain = value_and_gradients(
        build(PlainBackground, PlainTrigger), events.times, events.locations, window=(-1, 12)
    )
    torch.testing.assert_close(plain, fused, rtol=1e-10, atol=1e-11)


def test_a_subclass_that_changes_the_formula_is_not_fused():
    class Doubled(th.ExpGaussianTrigger):
        def log_kernel(self, lag, offset, marks):
            return super().log_kernel(lag, offset, marks) + math.log(2)

        def kernel_integral(self, lag, marks):
            return 2 * super().kernel_integral(lag, marks)

    events, twin = scattered(), build()
    twin.trigger.weight = 0.8
    doubled = build(trigger=Doubled).log_likelihood(events.times, events.locations)
    torch.testing.assert_close(doubled, twin.log_likelihood(events.times, events.locations))


def test_a_wider_window_subtracts_the_rate_integrated_over_the_extra_time():
    events, model = scattered(8), build()
    times = events.times

    def total_rate(t):
        lag = t - times
        background = 0.6 * torch.exp(-0.5 * (lag / 3) ** 2) / (3 * math.sqrt(2 * math.pi))
        return (background + (lag > 0).double() * 0.4 / 0.7 * torch.exp(-lag.abs() / 0.7)).sum().item()

    extra = integrate.quad(total_rate, -3, times.min())[0] + integrate.quad(total_rate, times.max(), 14)[0]
    wide = model.log_likelihood(times, events.locations, window=(-3, 14))
    assert (model.log_likelihood(times, events.locations) - wide).item() == pytest.approx(extra, rel=1e-8)


def test_one_model_serves_several_data_sets_and_late_backward_passes():
    model, first, second = build(), scattered(seed=1), scattered(seed=2)
    locations = first.locations.requires_grad_()
    value = model.log_likelihood(first.times, locations)
    model.log_likelihood(first.times, first.locations + 0.001 * second.locations)
    other = model.log_likelihood(second.times, second.locations)
    value.backward()
    torch.testing.assert_close(locations.grad, value_and_gradients(build(), first.times, first.locations)[1])
    torch.testing.assert_close(other, copy.deepcopy(model).log_likelihood(second.times, second.locations))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: th.ExpGaussianTrigger(weight=-1), "weight of ExpGaussianTrigger must be a positive"),
        (lambda: th.KernelBackground(time_scale="long"), "time_scale"),
        (lambda: th.HawkesModel(backend="gpu"), "Unknown backend"),
        (lambda: th.HawkesModel(tolerance=-1), "tolerance"),
        (lambda: th.HawkesModel(trigger=th.KernelBackground()), "instance of torchhawkes.Trigger"),
        (lambda: th.HawkesModel().log_likelihood([0, 1], [[0], [1]]), "no value for weight"),
        (lambda: build().log_likelihood([0, 1], [0, 1]), "shapes"),
        (lambda: build().log_likelihood([0, 1], [[0, 0], [math.nan, 0]]), "finite"),
        (lambda: build().log_likelihood([0, 1], [[0, 0], [1, 0]], window=(0.5, 2)), "outside the window"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(th.InputError, match=message):
        call()
