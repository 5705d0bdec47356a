"""One hydraulic run of an EPANET network, as a program: it reads network.inp and writes flows.npz in its folder.

It is a process of its own because EPANET leaves scratch files in the working folder and cannot be interrupted.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

INPUT, OUTPUT, PROBLEM = "network.inp", "flows.npz", "problem.txt"


def run() -> None:
    """Save the nodes, the links and the mean flow of each link in each direction, in SI units."""
    import wntr

    network = wntr.network.WaterNetworkModel(INPUT)
    if not network.num_links:
        raise ValueError("it has no pipes")
    options = network.options
    # A file may name other files for EPANET to read or write.
    options.hydraulic.hydraulics = options.hydraulic.hydraulics_filename = None
    options.report.report_filename = options.graphics.map_filename = None
    options.quality.parameter, options.time.statistic, options.time.report_start = "NONE", "NONE", 0
    results = wntr.sim.EpanetSimulator(network).run_sim(convergence_error=True)
    flows = results.link["flowrate"][network.link_name_list].to_numpy(dtype=float)
    nodes, links = [node for _, node in network.nodes()], [link for _, link in network.links()]
    position = {node.name: at for at, node in enumerate(nodes)}
    np.savez(
        OUTPUT,
        names=[node.name for node in nodes],
        kinds=[node.node_type for node in nodes],
        coordinates=np.array([node.coordinates for node in nodes], dtype=float),
        stored=[_stored(node, results) for node in nodes],
        ends=[[position[link.start_node_name], position[link.end_node_name]] for link in links],
        held=[np.pi / 4 * link.diameter**2 * link.length if link.link_type == "Pipe" else 0.0 for link in links],
        forward=np.maximum(flows, 0).mean(axis=0),
        backward=np.maximum(-flows, 0).mean(axis=0),
        hours=options.time.duration / 3600,
        decay=-float(options.reaction.bulk_coeff or 0) if options.reaction.bulk_order == 1 else 0.0,
    )


def _stored(node: Any, results: Any) -> float:
    """The water in a tank at its mean level."""
    if node.node_type != "Tank":
        return 0.0
    return float(node.get_volume(float(results.node["head"][node.name].mean()) - node.elevation))


def _cause(error: BaseException) -> str:
    """EPANET's report, or the innermost error, says more than wntr's "one or more errors in input file"."""
    reports = [line for report in Path().glob("*.rpt") for line in report.read_text(errors="replace").splitlines()]
    while error.__cause__ is not None and "line" not in str(error):
        error = error.__cause__
    cause = f"{error} is not defined" if type(error) is KeyError else str(error.args[0] if error.args else error)
    return next((line for line in reports if "Error" in line), cause)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        run()
    except Exception as error:
        Path(PROBLEM).write_text(_cause(error), encoding="utf-8")
        sys.exit(2)
