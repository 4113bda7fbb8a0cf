from dataclasses import fields

from simtorch.solvers.fields import FIELDS
from simtorch.solvers.mimo import MimoSolution


def test_every_tensor_of_a_solution_has_its_row():
    types = {each.name: str(each.type) for each in fields(MimoSolution)}
    tensors = {name for name, kind in types.items() if "Tensor" in kind and "dict" not in kind}
    assert tensors == {f.source for f in FIELDS.values() if f.per == "realization"}
