"""The kernels that a device gets."""

from dataclasses import dataclass

from wepa_kernels import interface
from wepa_kernels.layout import F64, I64, U8, U32, Alignments

DEFAULT_DEVICE = "cpu"


@dataclass(frozen=True)
class Backend:
    kernels: interface.DetectionKernels
    threads: int

    @classmethod
    def load(cls, device: str, threads: int) -> "Backend":
        if device == "cpu":
            return cls(interface.cpu(), threads)
        if device != "cuda":
            raise ValueError(f"the detection device must be cpu or cuda, not {device!r}")
        try:
            from wepa_kernels.triton import runtime
        except ImportError as error:
            raise ValueError("detection on cuda needs torch and Triton") from error
        runtime.device()  # fails without a GPU
        return cls(interface.triton(), threads)

    def levels(self, subkeys: U32, tokens: I64, bits: int) -> U8:
        return self.kernels.noise.levels(subkeys, tokens, bits, self.threads)

    def forward(self, levels: U8, batch: Alignments) -> F64:
        return self.kernels.likelihood.forward(levels, batch, self.threads)
