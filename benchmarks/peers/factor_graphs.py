"""GTSAM's Levenberg-Marquardt and marginals, on files or on poses and edges."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

Graph = tuple[Any, Any]  # its factors, and their values


def read(path: Path) -> Graph:
    if path.suffix == ".g2o":
        return held(*gtsam.readG2o(str(path), "SE3" in path.read_text()[:20]))
    data, graph, values = gtsam.readBal(str(path)), gtsam.NonlinearFactorGraph(), gtsam.Values()
    camera, point = gtsam.symbol_shorthand.C, gtsam.symbol_shorthand.P
    noise = gtsam.noiseModel.Unit.Create(2)
    for i in range(data.numberCameras()):
        values.insert(camera(i), data.camera(i))
    for j in range(data.numberTracks()):
        values.insertPoint3(point(j), (track := data.track(j)).point3())
        for i, seen in map(track.measurement, range(track.numberMeasurements())):
            graph.add(gtsam.GeneralSFMFactorCal3Bundler(seen, noise, camera(i), point(j)))
    return graph, values


def held(graph: Any, values: Any) -> Graph:
    """By a prior on the first pose."""
    if values.dim() == 6 * values.size():
        graph.addPriorPose3(0, values.atPose3(0), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3))
    else:
        graph.addPriorPose2(0, values.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-3))
    return graph, values


def with_cauchy_edges(poses: Any, ends: Any, measured: Any, roots: Any, scale: float) -> Graph:
    """The arguments are those of `relative_poses_3d`, with diagonal roots."""
    graph, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for key, pose in enumerate(poses):
        values.insert(key, gtsam.Pose3(gtsam.Rot3.Expmap(pose[3:]), pose[:3]))
    for (a, b), edge, root in zip(ends, measured, roots, strict=True):
        plain = models.Diagonal.Sigmas(np.roll(1 / np.diag(root), 3))
        noise = models.Robust.Create(models.mEstimator.Cauchy.Create(scale), plain)
        between = gtsam.Pose3(gtsam.Rot3.Quaternion(*np.roll(edge[3:], 1)), edge[:3])
        graph.add(gtsam.BetweenFactorPose3(int(a), int(b), between, noise))
    return held(graph, values)


def optimisers(is_bundle: bool) -> Iterator[Any]:
    """Functions of a `Graph`, one for each fair setting, that return an optimiser."""
    solvers = "MULTIFRONTAL_SOLVER", "MULTIFRONTAL_CHOLESKY", "SEQUENTIAL_CHOLESKY"
    general = gtsam.LevenbergMarquardtParams
    for solver, ordering in itertools.product(solvers, ("COLAMD", "METIS")):
        # On a bundle the default damping stalls, and on a pose graph Ceres's is slower.
        params = general.CeresDefaults() if is_bundle else general.LegacyDefaults()
        params.setLinearSolverType(solver)
        params.setOrderingType(ordering)
        yield lambda graph, params=params: gtsam.LevenbergMarquardtOptimizer(*graph, params)
    for solver in solvers[:2] if is_bundle else ():
        params = gtsam.SfmLevenbergMarquardtParams.ceresDefaults()
        params.setLinearSolverType(solver)
        params.setEliminationMode(gtsam.SfmEliminationMode.Schur)
        yield lambda graph, params=params: gtsam.SfmLevenbergMarquardtOptimizer(*graph, params)


def marginals(graph: Any, values: Any) -> np.ndarray:
    found = gtsam.Marginals(graph, values)
    return np.array([found.marginalCovariance(key) for key in values.keys()])  # noqa: SIM118


def places(values: Any) -> np.ndarray:
    return np.array([values.atPose3(key).translation() for key in range(values.size())])
