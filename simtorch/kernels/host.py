"""The processor that Numba compiles for: this one, unless ``NUMBA_CPU_NAME`` names another."""

from llvmlite import binding
from numba import config
from numba.core.codegen import get_host_cpu_features

CPU = config.CPU_NAME or binding.get_host_cpu_name()
FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Single-precision numbers in a register. With more lanes than that, the products would spill.
WIDTH = 16 if "+avx512f" in FEATURES else 8 if "+avx" in FEATURES.split(",") else 4
