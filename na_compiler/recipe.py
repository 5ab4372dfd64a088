"""The settings of a fine-tuning run. They live apart from PyTorch so that --help needs none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from na_compiler.choices import (
    FRAMES,
    MAXPOOLS,
    MOST_SPIKES,
    RESETS,
    check_choice,
    check_integer_options,
)
from na_compiler.errors import OptionError
from na_compiler.spiking.network import steps_after_training
from na_compiler.spiking.options import Options

RECIPES = ("default", "plain")
NOISES = ("uniform", "gaussian", "none")
AUGMENTATIONS = ("auto", "crop-flip", "crop-alternate", "crop", "none")
OPTIMIZERS = ("sgd", "muon", "muon-adam", "adam")
SCHEDULES = ("cosine", "linear")
PRECISIONS = ("auto", "float32", "bf16")
_NOISELESS_FROM, _GENTLE_FROM = 8, 4
_BURST_AMPLITUDE = 0.5
"""Bursts suffer less from the order of their inputs, which is what the noise stands for."""
FOR_PRETRAINED: dict[str, Any] = {
    "optimizer": "muon-adam",
    "schedule": "linear",
    "batch_size": 64,
    "hidden_loss": 1.0,
}
"""The defaults for a pretrained model. The defaults of `Recipe` itself are the plain recipe's."""
FOR_EVENTS: dict[str, Any] = {
    "timesteps": 24,
    "levels": MOST_SPIKES,
    "max_spikes": MOST_SPIKES,
    "noise": "none",
    "epochs": 18,
    "batch_size": 32,
    "optimizer": "adam",
    "schedule": "linear",
    "lr": 0.12,
    "weight_decay": 0.0,
    "spike_penalty": 1.0,
}
_NOT_FOR_EVENTS = (
    "levels start_levels spiking_epochs float_epochs first_step_loss hidden_loss".split()
)


@dataclass(frozen=True)
class Recipe:
    levels: int = 2
    epochs: int = 10
    noise: str = "uniform"
    amplitude: float = 1.0
    seed: int = 0
    lr: float = 0.02
    weight_decay: float = 5e-4
    batch_size: int = 128
    """The samples in a step, over all processes together."""
    validation: float = 0.02
    """The share of the data that is held out."""
    distill: float | None = None
    """The weight of the float model's outputs in the loss. None: 0.5, or 1 without labels."""
    start_levels: int | None = None
    """A higher p for the first fifth of the steps."""
    timesteps: int | None = None
    """If set, more epochs follow, on the spiking network itself at this T."""
    spiking_epochs: int | None = None
    """The number of those epochs. None means a third of `epochs`."""
    augment: str = "auto"
    maxpool: str = "avg"
    precision: str = "auto"
    optimizer: str = "sgd"
    final_amplitude: float | None = None
    """If set, the noise's amplitude moves in a straight line to this over `epochs`."""
    swap_activations: bool = False
    reset: str = "subtract"
    """Only the epochs on spikes know the neuron, so `zero` sets `timesteps` to 8 by default."""
    weight_bits: int | None = None
    float_epochs: int = 0
    """The first this many of `epochs` only clip their activations, and do not round them."""
    schedule: str = "cosine"
    label_smoothing: float = 0.0
    shift: int | None = None
    """How far crops move an image, in pixels. None: an eighth of its size."""
    cutout: int = 0
    """The side, in pixels, of a square that is blanked in each image."""
    first_step_loss: float = 0.0
    """In the epochs on spikes, the share of the loss that is taken after the first step."""
    spike_penalty: float = 0.0
    """The weight, in the loss, of the synaptic operations for each synapse and step."""
    hidden_loss: float = 0.0
    """Multiplies the weight of the hidden activations' error against the float model's."""
    thresholds: str = "channel"
    """With `layer`, all of a layer's weights are rounded with one scale."""
    coding: str = "rate"
    """With `phase`, a neuron costs the same at any level above 0. Users choose it by a chip."""
    max_spikes: int = 1
    events: bool = False
    """True if all epochs are on frames of events. `timesteps` is then their number."""
    floor: int | None = None
    biases: bool = True
    firing_outputs: bool = False
    """These three are what a chip's file asks for."""
    plain: bool = True
    """True if this is the paper's recipe, with one step for a layer and one learning rate for
    tensors of any size. Users choose it by the setting `recipe`."""

    @staticmethod
    def of(
        settings: Mapping[str, Any],
        resumed: Mapping[str, Any] | None = None,
        pretrained: bool = True,
    ) -> Recipe:
        """The user's settings, with defaults for the rest.

        Unless the recipe is named, a model that is not `pretrained` gets the plain one, since it
        has nothing to keep. A run that is `resumed` keeps the defaults that it began with.
        """
        settings = dict(settings)
        if settings.get("events"):
            for key in (*_NOT_FOR_EVENTS, "recipe", "final_amplitude"):
                if settings.get(key):
                    flag = f"--{key.replace('_', '-')}"
                    raise OptionError(f"events are trained on spikes alone; leave out {flag}")
            if settings.get("noise", "none") != "none":
                raise OptionError("events are trained on spikes alone; leave out --noise")
            return Recipe(**FOR_EVENTS | settings, plain=False)
        plain = not pretrained if resumed is None else resumed["plain"]
        if (name := settings.pop("recipe", None)) is not None:
            check_choice("recipe", name, RECIPES)
            if (plain := name == "plain") and settings.get("hidden_loss"):
                raise OptionError("--hidden-loss belongs to the default recipe; leave out --recipe")
        chosen = {} if plain else dict(FOR_PRETRAINED)
        chosen |= Recipe(**settings).suited_to_timesteps()
        if not plain and (most := settings.get("max_spikes", 1)) >= _GENTLE_FROM:
            # The more levels there are, the less the pretrained weights have to change.
            chosen["lr"] = Recipe.lr / (2 if most < 16 else 4)
        chosen = {key: (resumed or {}).get(key, value) for key, value in chosen.items()}
        return Recipe(**chosen | settings, plain=plain)

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, NOISES)
        check_choice("augment", self.augment, AUGMENTATIONS)
        check_choice("maxpool", self.maxpool, MAXPOOLS)
        check_choice("precision", self.precision, PRECISIONS)
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_choice("schedule", self.schedule, SCHEDULES)
        check_choice("reset", self.reset, RESETS)
        check_integer_options(self.weight_bits, self.thresholds)
        _ = self.options
        if self.reset == "zero" and self.timesteps is None:
            object.__setattr__(self, "timesteps", 8)
        rules = {
            "levels must be from 1 to 65535": 1 <= self.levels < 2**16,
            "epochs must be 1 or more": self.epochs >= 1,
            "batch size must be 2 or more": self.batch_size >= 2,
            "the learning rate must be above 0": self.lr > 0,
            "seed, weight decay and amplitude must be 0 or more": (
                min(self.seed, self.weight_decay, self.amplitude, self.final_amplitude or 0) >= 0
            ),
            "validation must be at least 0 and below 1": 0 <= self.validation < 1,
            "distill must be from 0 to 1": 0 <= (self.distill or 0) <= 1,
            "start levels must not be below levels": (self.start_levels or self.levels)
            >= self.levels,
            "timesteps must be from 1 to 64": self.timesteps is None or 1 <= self.timesteps <= 64,
            "spiking epochs must be 1 or more, and need timesteps (-T)": (
                self.spiking_epochs is None or (self.spiking_epochs >= 1 and bool(self.timesteps))
            ),
            "float epochs must be 0 or more, and fewer than epochs": (
                0 <= self.float_epochs < self.epochs
            ),
            "label smoothing must be at least 0 and below 1": 0 <= self.label_smoothing < 1,
            "shift and cutout must be 0 or more": min(self.shift or 0, self.cutout) >= 0,
            "shift and cutout do nothing with --augment none": self.augment != "none"
            or not (self.shift or self.cutout),
            "the first step's loss must be from 0 to 1, and needs timesteps (-T)": (
                0 <= self.first_step_loss <= bool(self.timesteps)
            ),
            "the spike penalty must be 0 or more": 0 <= self.spike_penalty < float("inf"),
            "the hidden loss must be 0 or more": 0 <= self.hidden_loss < float("inf"),
            "training on spikes (-T) needs --maxpool avg": not self.timesteps
            or self.maxpool == "avg",
        }
        for rule, holds in rules.items():
            if not holds:
                raise OptionError(rule)

    def suited_to_timesteps(self) -> dict[str, Any]:
        """The p and the noise to train with, where the user names a T and leaves these open.

        Noise pays at few steps and costs accuracy at many, and more steps can carry more levels.
        """
        if self.reset == "zero" or (self.timesteps is None and self.max_spikes == 1):
            return {}
        steps = self.timesteps or 2
        levels = max(Recipe.levels, self.max_spikes, steps * self.max_spikes // 2)
        levels = min(levels, self.start_levels or levels)
        asks_for_noise = self.amplitude != Recipe.amplitude or self.final_amplitude is not None
        noisy = steps < _NOISELESS_FROM or asks_for_noise
        chosen = {"levels": levels, "noise": Recipe.noise if noisy else "none"}
        return chosen | ({"amplitude": _BURST_AMPLITUDE} if self.max_spikes > 1 else {})

    @property
    def options(self) -> Options:
        """Those of the compiler that say which neurons the model gets, and where."""
        names = ("maxpool", "reset", "coding", "max_spikes", "floor", "events", "firing_outputs")
        return Options(**{name: getattr(self, name) for name in names})

    @property
    def for_microcontroller(self) -> bool:
        """True if it trains for phase coding, with the costs that this has in C."""
        return self.coding == "phase"

    @property
    def all_epochs(self) -> int:
        spiking = self.spiking_epochs or max(1, self.epochs // 3)
        return self.epochs + (spiking if self.timesteps and not self.events else 0)

    @property
    def suited_timesteps(self) -> int:
        """The T to compile for: the one that was trained for, or else two steps for each level."""
        if self.events:
            return FRAMES
        if self.for_microcontroller:
            return self.levels.bit_length()
        return self.timesteps or -(-steps_after_training(self.levels) // self.max_spikes)

    @property
    def trained_for(self) -> dict[str, object]:
        """The options of `compile` that the trained model should get by default."""
        reset = None if self.reset == Recipe.reset else self.reset
        options = {"timesteps": self.timesteps, "reset": reset, "weight_bits": self.weight_bits}
        options["thresholds"] = None if self.thresholds == Recipe.thresholds else self.thresholds
        options["max_spikes"] = None if self.max_spikes == 1 else self.max_spikes
        if self.events:  # The result holds on finer frames, which come nearer to a chip.
            options |= {"events": True, "timesteps": None, "max_spikes": self.max_spikes}
        return {key: value for key, value in options.items() if value is not None}
