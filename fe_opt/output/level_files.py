"""The meshes and indicators of an adaptive run, level by level."""

from pathlib import Path

from fe_opt.adaptivity.loop import Adaptation
from fe_opt.domain.domain import Domain
from fe_opt.domain.formats.gmsh_writer import as_gmsh
from fe_opt.domain.gather import gather
from fe_opt.output.paraview import VTKSeries
from fe_opt.parallel import on_root


def write_level(folder: Path, state: Adaptation) -> None:
    """`mesh-NN.msh` and `indicators-NN.pvd`; for a second domain `mesh2-NN.msh`, ... Collective."""
    level = int(state.history[-1]["level"])
    domains = state.domain if isinstance(state.domain, tuple) else (state.domain,)
    for number, domain in enumerate(domains, 1):
        suffix = f"{number if number > 1 else ''}-{level:02}"
        _write_mesh(folder / f"mesh{suffix}.msh", domain)
        for function in state.estimate.indicators:
            if function.function_space.ufl_domain() == domain.mesh.ufl_domain():
                file = VTKSeries(folder / f"indicators{suffix}.pvd", function)
                file.write(level)
                file.close()


def _write_mesh(path: Path, domain: Domain) -> None:
    whole = gather(domain)
    on_root(domain.mesh.comm, lambda: whole and path.write_bytes(as_gmsh(whole)))
