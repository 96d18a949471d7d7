"""The term of a `PointResidual`."""

import numpy as np

from ..._forms.meshes.views import hosts
from ..._model.data.point_residual import SensorDescription
from ..._workspace.workspace import Workspace
from ..data import CombinedData, Data, check_alike
from ..data_term import MeasuredTerm, samples_of
from ..outside import Placement
from ..quantity import SampledExpression
from ..samplers import sampler_at
from ..term import Draft, Term


def draft_sensors(sensors: SensorDescription, name: str) -> Draft:
    """Each point is read on the rank that holds it."""

    def build(workspace: Workspace, timed: bool) -> list[Term]:
        given = sensors.data
        check_alike(workspace.comm, name, sensors.points)
        smallest, *_ = *hosts(workspace.maps, sensors.expr), workspace.mesh
        locator = workspace.shared.locator(smallest)
        placed = Placement(locator, sensors.points, sensors.outside, given, name)
        sampler = sampler_at(workspace, placed.sites, sensors.expr, name)
        quantity = SampledExpression(workspace, sensors.expr, sampler, name, sensors=True)

        site_of = placed.site_of[given.source_of]
        own = np.flatnonzero(site_of >= 0)
        plain = given.combine is None and given.transform is None and given.covariance is None
        data = (Data if plain else CombinedData)(workspace.comm, name, given, own, placed.screen)
        samples = samples_of(workspace, name, quantity, data, site_of, timed=timed)
        return [MeasuredTerm(name, samples, placed.unreadable())]

    return Draft([sensors.expr], build)
