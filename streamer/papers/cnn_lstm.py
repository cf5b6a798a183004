"""Vellingiri et al.'s CNN-LSTM. Only training it needs PyTorch."""

from typing import Any

import numpy as np

from streamer.estimation.errors import InputError
from streamer.estimation.model.terms import Array
from streamer.papers.fits import Fitted, Settings

BATCH, LEARNING_RATE = 128, 0.01
# What the optimiser chooses, and between which limits. The paper names the first three.
SEARCHED = {"filters": (4, 32), "layers": (1, 3), "width": (2, 7), "units": (8, 48)}


def _torch() -> Any:
    try:
        import torch
    except ImportError:
        raise InputError("training cnn-lstm needs PyTorch. Install it: pip install 'soc-stream[torch]'") from None
    return torch


def fit(inputs: Array, target: Array, settings: Settings, seed: int) -> Fitted:
    torch = _torch()
    torch.manual_seed(seed)
    nn, sizes = torch.nn, [inputs.shape[-1], *[settings["filters"]] * settings["layers"]]
    convolutions = nn.ModuleList(nn.Conv1d(size, sizes[-1], settings["width"]) for size in sizes[:-1])
    lstm, out = nn.LSTM(sizes[-1], settings["units"], batch_first=True), nn.Linear(settings["units"], 1)
    whole = nn.ModuleList([convolutions, lstm, out])

    def forward(x: Any) -> Any:
        x = x.transpose(1, 2)
        for convolution in convolutions:
            x = convolution(x).relu()
        return out(lstm(x.transpose(1, 2))[0][:, -1])[:, 0]

    x, y = torch.tensor(inputs, dtype=torch.float32), torch.tensor(target, dtype=torch.float32)
    optimiser = torch.optim.Adam(whole.parameters())
    steps = settings["epochs"] * -(-len(x) // BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=steps)
    for _ in range(settings["epochs"]):
        for batch in torch.randperm(len(x)).split(BATCH):
            optimiser.zero_grad()
            nn.functional.mse_loss(forward(x[batch]), y[batch]).backward()
            optimiser.step()
            schedule.step()

    tensors = {"gates": lstm.weight_ih_l0.T, "recurrent": lstm.weight_hh_l0.T, "out": out.weight[0]}
    tensors |= {"gates_bias": lstm.bias_ih_l0 + lstm.bias_hh_l0, "out_bias": out.bias}
    for k, convolution in enumerate(convolutions):
        tensors |= {f"filters{k}": convolution.weight, f"bias{k}": convolution.bias}

    def predict(some: Array) -> Array:
        return np.asarray(forward(torch.tensor(some, dtype=torch.float32)).detach().numpy(), dtype=np.float64)

    return Fitted("cnn_lstm", {name: tensor.detach().numpy() for name, tensor in tensors.items()}, whole, predict)
