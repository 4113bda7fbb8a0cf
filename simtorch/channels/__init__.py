"""Channel models, and users' channel files. Channels are ``H[..., K, M]``, row k being h_k^H."""

from simtorch.atom_files.states import load_atom
from simtorch.atom_files.table import load_atom_table
from simtorch.channels.environment import Environment
from simtorch.channels.gaussian import Gaussian
from simtorch.channels.kronecker import Kronecker
from simtorch.channels.loading.environment import load_environment
from simtorch.channels.loading.load import load_channels
from simtorch.channels.model import ChannelModel
from simtorch.channels.network import Network
from simtorch.channels.rician import LineOfSight, Rician
from simtorch.channels.scattering import LocalScattering, Rayleigh

__all__ = [
    "ChannelModel",
    "Environment",
    "Gaussian",
    "Kronecker",
    "LineOfSight",
    "LocalScattering",
    "Network",
    "Rayleigh",
    "Rician",
    "load_atom",
    "load_atom_table",
    "load_channels",
    "load_environment",
]
