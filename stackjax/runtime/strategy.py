"""Which implementation runs, the fused kernel or JAX, and on what kind of device."""

import dataclasses

import jax

STRATEGIES = ("auto", "fused", "jax")


@dataclasses.dataclass(frozen=True)
class Strategy:
    is_fused: bool
    platform: str  # "cpu", "cuda" or "other"

    @property
    def name(self) -> str:
        return "fused" if self.is_fused else "jax"

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def fixed_loops(self) -> bool:
        """An accelerator waits for the host at each pass of a loop whose length XLA cannot count."""
        return not self.on_cpu

    @property
    def in_jax(self) -> "Strategy":
        """The strategy for whatever the fused kernel does not do."""
        return dataclasses.replace(self, is_fused=False)


# Tests and benchmarks pass these in place of a name, to run a GPU's form of a program on a CPU.
JAX_CUDA = Strategy(is_fused=False, platform="cuda")
FUSED_CUDA = Strategy(is_fused=True, platform="cuda")


def choose_strategy(name: str | Strategy, platform: str | None = None) -> Strategy:
    """The strategy of this name on `platform`, or else on JAX's default device.

    "auto" is the kernel on a CPU. So for a game that the kernel cannot take, the name must be "jax" already.
    """
    if isinstance(name, Strategy):
        return name
    platform = platform or default_platform()
    is_fused = platform == "cpu" if name == "auto" else name == "fused" and platform != "other"
    return Strategy(is_fused, platform)


def default_platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if (getattr(device, "platform", device) or jax.default_backend()) == "cpu":
        return "cpu"
    return "cuda" if jax.export.default_export_platform() == "cuda" else "other"
