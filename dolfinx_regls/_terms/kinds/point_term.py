"""The term of a `PointResidual`."""

import numpy as np

from ..._forms.meshes.views import hosts
from ..._forms.point_location import locate
from ..._model.point_residual import SensorDescription
from ..._workspace.workspace import Workspace
from ..data import Data, check_alike
from ..quantity import SampledExpression
from ..samplers import Sampler, SiteSampler, reaching
from ..samples import Samples
from ..term import Draft, Term
from ..timing import DataTimes


def draft_sensors(sensors: SensorDescription, name: str) -> Draft:
    """Each datum is a sample on the rank that holds its point."""

    def build(workspace: Workspace, timed: bool) -> list[Term]:
        check_alike(workspace.comm, name, sensors.points, sensors.times)
        distinct, of_point = np.unique(sensors.points, axis=0, return_inverse=True)
        smallest, *_ = *hosts(workspace.maps, sensors.expr), workspace.mesh
        mine, sites = locate(smallest, distinct)
        sampler: Sampler = SiteSampler([sites], np.ones(len(mine)))
        sampler = reaching(workspace.maps, sampler, sensors.expr, name)
        quantity = SampledExpression(workspace, sensors.expr, sampler, name)

        site_of = np.full(len(distinct), -1)
        site_of[mine] = np.arange(len(mine))
        of_datum = site_of[of_point.reshape(-1)][sensors.point_of]
        own = np.flatnonzero(of_datum >= 0)
        data = Data(workspace.comm, name, sensors.read_data, own)
        timing = DataTimes(
            workspace.clock,
            name,
            quantity,
            timed=timed,
            times=sensors.times,
            own=own,
            points=of_datum[own],
        )
        return [Term(name, Samples(quantity, timing, data), sensors.loss)]

    return Draft(sensors.expr, build)
