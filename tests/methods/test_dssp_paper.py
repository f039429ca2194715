"""The covariance form against literal transcriptions of the papers."""

import numpy as np
import pytest

from rtmeg import offline
from rtmeg.config.loading import parse_config
from rtmeg.geometry.model import Geometry
from rtmeg.methods.dssp.intersection import canceller, intersect, noise_edge
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import HEAD, relative, sphere

DEEP, SHALLOW = [0.028, -0.014, 0.03], [0.003, 0.001, 0.07]


def literal_intersection(b, lead, zeta, mu, nu, threshold):
    """G of Sekihara et al. 2016, equations 10, 11, 20, 21 and 31 to 39."""
    e = np.linalg.eigh(lead @ lead.T)[1][:, ::-1][:, :zeta]
    p = e @ e.T
    u = np.linalg.svd(p @ b, full_matrices=False)[2][:mu].T
    v = np.linalg.svd((np.eye(len(b)) - p) @ b, full_matrices=False)[2][:nu].T
    y, cosines, _ = np.linalg.svd(u.T @ v)
    return (u @ y)[:, : np.sum(cosines >= threshold)], cosines


def lead_of(scene, region=None):
    config = parse_config({"head": HEAD, "regions": {"r": region} if region else {}})
    geometry = Geometry(scene.sensors, config.head, config.regions)
    sources = geometry.region("r", config.regions["r"]) if region else geometry.head.source_space
    return sources.lead.reshape(len(scene.unit), -1) / scene.unit[:, None]


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_dssp_equals_equations_31_to_40(system):
    scene = Scene(helmet(system), 3, seed=1)
    signal = scene.background() + scene.noise() + scene.implant(100) + scene.pulses(50, (1, 2))
    b = (signal / scene.unit).T
    g, cosines = literal_intersection(b, lead_of(scene), 55, 20, 20, 0.99)
    assert g.shape[1] >= 3
    cleaned = offline.dssp(scene.raw(signal), head=HEAD, dimension=55)
    assert relative(cleaned.get_data() / scene.unit[:, None], b - b @ g @ g.T) < 1e-7
    fitted = offline.fit(
        scene.raw(signal), "dssp", head=HEAD, dimension=55, preset="paper", center=False
    )
    np.testing.assert_allclose(fitted.report["cosines"], cosines, atol=1e-7)


@pytest.fixture(scope="module")
def pair():
    scene = Scene(helmet("ctf275"), 2.4, seed=2)
    fields = scene.dipoles([DEEP, SHALLOW], [[0, 1, 1], [1, -1, 0]])
    courses = scene.rhythms([9, 17])
    deep = scene.sized(courses[:, :1] @ fields[:1], 4.5)
    return scene, deep, scene.sized(courses[:, 1:] @ fields[1:], 20), scene.noise()


def test_bdssp_equals_equation_29(pair):
    scene, deep, shallow, noise = pair
    b = ((deep + shallow + noise) / scene.unit).T
    g, _ = literal_intersection(b, lead_of(scene, sphere(DEEP)), 8, 8, 20, 0.99)
    cleaned = offline.bdssp(scene.raw(deep + shallow + noise), sphere(DEEP), head=HEAD, dimension=8)
    assert relative(cleaned.get_data() / scene.unit[:, None], b - b @ g @ g.T) < 1e-7
    assert relative(cleaned.get_data().T, deep + noise) < 0.3


def test_cbdssp_keeps_the_intersection(pair):
    scene, deep, shallow, noise = pair
    b = ((deep + shallow + noise) / scene.unit).T
    g, _ = literal_intersection(b, lead_of(scene, sphere(SHALLOW)), 12, 12, 1, 0.9)
    raw = scene.raw(deep + shallow + noise)
    kept = offline.apply(
        raw, "cbdssp", region=sphere(SHALLOW), head=HEAD, dimension=12, center=False
    )
    # The paper reads the time course inside, and rtmeg outside; both are the deep source's.
    assert relative(kept.get_data() / scene.unit[:, None], b @ g @ g.T) < 0.1
    assert relative(kept.get_data().T, deep) < 0.3


def test_the_canceller_is_the_outside_form():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 60)) + 20 * rng.standard_normal((3000, 3)) @ rng.standard_normal(
        (3, 60)
    )
    basis = np.linalg.qr(rng.standard_normal((60, 60)))[0]
    shared = intersect(np.cov(x.T), basis[:, :20], basis[:, 20:], form="outside")
    gains, references = canceller(shared.patterns, basis[:, :20], shared.edge)
    assert gains.shape[1] == 3
    np.testing.assert_allclose(gains @ references.T, shared.patterns @ shared.filters.T, atol=1e-8)


@pytest.mark.parametrize("samples", [40, 250, 10_000])
def test_noise_alone_has_rank_zero(samples):
    noise = np.random.default_rng(samples).standard_normal((samples, 240))
    values = np.maximum(np.linalg.eigvalsh(np.cov(noise.T))[::-1], 0)
    assert noise_edge(values)[0] == 0
