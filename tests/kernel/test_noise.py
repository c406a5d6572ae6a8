"""The kernel's noise is standard normal and independent."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_mala._compat.numba import as_bit_generator, compiled, standard_normal, standard_uniform
from pymc_mala._kernel import noise, records
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.kernel import Kernel, Tuning


def seeded_kernel(seed):
    return Kernel(np.random.SFC64(seed), Tuning(Factor.diagonal(np.ones(1)), 1.0, 1.0))


@numba.njit
def fill(addresses, row, out):
    generator = as_bit_generator(addresses[1], addresses[2], addresses[3])
    for i in range(len(out)):
        noise.draw(generator, row, out.shape[1])
        for j in range(out.shape[1]):
            out[i, j] = row[j]


def vectors(count, size):
    kernel, out = seeded_kernel(size), np.empty((count, size))
    fill(kernel.addresses, records.new_points(size)[0, 0], out)
    return out


def test_compiled_code_draws_numpys_own_random_numbers():
    @numba.njit
    def draw(addresses):
        generator = as_bit_generator(addresses[1], addresses[2], addresses[3])
        return [standard_normal(generator) for _ in range(5000)], standard_uniform(generator)

    kernel = seeded_kernel(1)
    normal, uniform = draw(kernel.addresses)
    expected = np.random.Generator(np.random.SFC64(1))
    np.testing.assert_allclose(normal, expected.standard_normal(5000), rtol=1e-14)
    assert uniform == expected.random()


def test_split_mix_gives_the_published_sequence():
    out = np.empty(3)
    compiled(noise.split_mix)(np.uint64(1234567), out)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert out.view(np.uint64).tolist() == expected


def test_box_muller_follows_its_formula():
    bits = np.random.default_rng(0).integers(2**64, size=(2, 10_000), dtype=np.uint64)
    bits[:, :4] = np.array([[0, 0, 2**64 - 1, 2**64 - 1], [0, 2**64 - 1] * 2], dtype=np.uint64)
    uniform = ((bits >> 12) + 0.5) / 2**52
    point = np.sqrt(-2 * np.log(uniform[0])) * np.exp(0.5j * np.pi * (uniform[1] - 0.5))
    point = np.where(bits[1] & 2, 1j * point.conj(), point) * np.where(bits[1] & 1, -1, 1)
    found = bits.view(float).copy()
    compiled(noise.box_muller)(*found)
    np.testing.assert_allclose(found[0] + 1j * found[1], point, rtol=2e-15)


@pytest.mark.parametrize("size", [15, 16, 37, 2100])
def test_noise_is_normal_into_the_tails(size):
    z = vectors(4_000_000 // size, size).ravel()
    edges = np.r_[-np.inf, np.linspace(-4, 4, 81), np.inf]
    expected = z.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 1e-6
    assert np.unique(z).size == z.size  # no block or vector repeats another


@pytest.mark.parametrize("size", [16, 37])
def test_noise_is_uncorrelated_within_and_between_vectors(size):
    z = vectors(200_000, size).reshape(-1, 2 * size)
    features = np.hstack([z, (z**2 - 1) / np.sqrt(2)])
    variances = 1 + 4 * np.eye(4 * size, k=2 * size)  # 5 for a variate times its own square
    products = (features.T @ features / np.sqrt(len(z) * variances))[np.triu_indices(4 * size, 1)]
    assert np.abs(products).max() < stats.norm.isf(1e-6 / products.size)
